//! An upload service on the `image` crate: decode a PNG, crop it, turn it upright, and encode a
//! grey copy. Each step makes a new image.

use image::codecs::png::PngEncoder;
use image::{DynamicImage, Rgb, RgbImage};
use rayon::prelude::*;

use crate::random::Random;

const DIMENSIONS: [(u32, u32); 4] = [(800, 600), (1280, 720), (1920, 1080), (2560, 1440)];
const UPLOADS: usize = 16;

pub fn run(threads: usize) -> u64 {
    let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
    pool.install(|| {
        let files: Vec<_> = DIMENSIONS.into_par_iter().map(screenshot).collect();
        let upload = |number: usize| process(&files[number % files.len()], Random::new(number));
        (0..UPLOADS).into_par_iter().map(upload).sum()
    })
}

/// Flat tiles of colour, as in a picture of a user interface.
fn screenshot((width, height): (u32, u32)) -> Vec<u8> {
    let tile = |x, y| Rgb([(x / 160 * 23) as u8, (y / 40 * 11) as u8, 200]);
    encode(&RgbImage::from_fn(width, height, tile).into())
}

fn process(file: &[u8], mut random: Random) -> u64 {
    let original = image::load_from_memory(file).unwrap();
    let mut part_of = |length: u32| length - random.below(length as usize / 3) as u32;
    let cropped = original.crop_imm(0, 0, part_of(original.width()), part_of(original.height()));
    let upright = if random.below(2) == 0 { cropped.rotate180() } else { cropped.fliph() };
    encode(&upright.grayscale()).len() as u64
}

fn encode(image: &DynamicImage) -> Vec<u8> {
    let mut file = Vec::new();
    image.write_with_encoder(PngEncoder::new(&mut file)).unwrap();
    file
}
