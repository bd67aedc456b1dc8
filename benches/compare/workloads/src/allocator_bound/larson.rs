//! After Larson and Krishnan's server benchmark: each thread replaces random blocks in a set,
//! then exits and leaves the set to a successor, which frees what it did not allocate.

use crate::block::{Block, consume_all};
use crate::random::Random;
use crate::threads::sum_on_threads;

const LIVE_BLOCKS: usize = 10_000;
const GENERATIONS: usize = 100;
const STEPS_PER_GENERATION: usize = 200_000;

pub fn run(threads: usize) -> u64 {
    let size = |random: &mut Random| random.between(8, 1000);
    let mut random = Random::new(3);
    let mut blocks: Vec<_> =
        (0..LIVE_BLOCKS).map(|tag| Block::new(size(&mut random), tag)).collect();
    random.shuffle(&mut blocks);

    let mut checksum = 0;
    for generation in 0..GENERATIONS {
        let sets = blocks.chunks_mut(LIVE_BLOCKS.div_ceil(threads)).enumerate();
        checksum += sum_on_threads(sets, |(index, set)| {
            let mut random = Random::new(generation * threads + index);
            (0..STEPS_PER_GENERATION / threads)
                .map(|step| set[random.below(set.len())].replace(size(&mut random), step))
                .sum()
        });
    }
    checksum + consume_all(blocks)
}
