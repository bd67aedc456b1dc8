//! The basic allocation patterns, each on one thread.

use std::hint::black_box;

use crate::block::{Block, consume_all};
use crate::random::Random;

/// Temporaries that are freed at once: a box of a known size, then a buffer of a varying one.
pub fn pairs() -> u64 {
    let mut checksum = 0;
    for step in 0..20_000_000 {
        checksum += black_box(Box::new([step as u64; 4]))[3];
        checksum += Block::new(16 + step % 32 * 8, step).consume();
    }
    checksum
}

/// Allocates many equal blocks, then frees them all, oldest first and newest first in turn.
pub fn bulk() -> u64 {
    const BLOCKS: usize = 250_000;
    let mut blocks = Vec::with_capacity(BLOCKS);
    let mut checksum = 0;
    for _ in 0..5 {
        for size in [16, 24, 40, 64, 100, 160] {
            blocks.extend((0..BLOCKS).map(|tag| Block::new(size, tag)));
            checksum += consume_all(blocks.drain(..));
            blocks.extend((0..BLOCKS).map(|tag| Block::new(size, tag)));
            checksum += consume_all(blocks.drain(..).rev());
        }
    }
    checksum
}

/// Replaces random members of a live set with blocks of 8 bytes to 1 KiB.
pub fn churn() -> u64 {
    replace_at_random(10_000, 14_000_000, |random| random.skewed(8, 1 << 10))
}

/// Replaces random members of a live set with buffers of 4 KiB to 1 MiB.
pub fn buffers() -> u64 {
    replace_at_random(128, 400_000, |random| random.skewed(4 << 10, 1 << 20))
}

fn replace_at_random(live: usize, steps: usize, size: impl Fn(&mut Random) -> usize) -> u64 {
    let mut random = Random::new(1);
    let mut blocks: Vec<_> = (0..live).map(|tag| Block::new(size(&mut random), tag)).collect();
    let mut checksum = 0;
    for step in 0..steps {
        checksum += blocks[random.below(live)].replace(size(&mut random), step);
    }
    checksum + consume_all(blocks)
}

/// Grows vectors from empty, side by side, so that they get in each other's way. Most stay
/// short; a few reach hundreds of KiB.
pub fn vectors() -> u64 {
    const PIECE: usize = 4;
    let mut random = Random::new(2);
    let mut vectors: Vec<(Vec<u64>, usize)> = vec![(Vec::new(), 0); 32];
    let mut checksum = 0;
    for step in 0..8_000_000 {
        let (vector, final_length) = &mut vectors[step % 32];
        // Long vectors grow in longer strides, or they would soon occupy every slot.
        for _ in 0..=*final_length / 64 {
            vector.extend_from_slice(&[step as u64; PIECE]);
        }
        if vector.len() >= *final_length {
            let finished = black_box(std::mem::take(vector));
            checksum += finished[0] + finished[finished.len() / 2];
            let longest = if random.below(512) == 0 { 1 << 16 } else { 1 << 7 };
            *final_length = random.skewed(PIECE, longest);
        }
    }
    checksum
}

/// Grows one vector at a time, from empty to between 512 KiB and 32 MiB.
pub fn large_vectors() -> u64 {
    let mut random = Random::new(6);
    let grow = |_| {
        let mut vector = Vec::new();
        (0..random.skewed(1 << 16, 1 << 22)).for_each(|number| vector.push(number as u64));
        black_box(&vector)[vector.len() / 2]
    };
    (0..150).map(grow).sum()
}

/// Allocates more equal blocks than the processor's cache holds, and frees them in random order.
pub fn shuffled_free() -> u64 {
    const BLOCKS: usize = 300_000;
    let mut order: Vec<_> = (0..BLOCKS).collect();
    Random::new(7).shuffle(&mut order);
    let mut blocks = Vec::with_capacity(BLOCKS);
    let round = |_| {
        blocks.clear();
        blocks.extend((0..BLOCKS).map(|tag| Some(Block::new(64, tag))));
        consume_all(order.iter().filter_map(|&index| blocks[index].take()))
    };
    (0..20).map(round).sum()
}
