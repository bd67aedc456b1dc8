//! After mimalloc's stress test: threads allocate, retain, free and swap blocks of mixed sizes
//! through a shared table, and some blocks outlive several generations of threads.

use std::sync::Mutex;

use crate::block::{Block, consume_all};
use crate::random::Random;
use crate::threads::sum_on_threads;

const TABLE_SLOTS: usize = 1000;
const GENERATIONS: usize = 40;
const STEPS_PER_GENERATION: usize = 250_000;

type Slot = Mutex<Option<Block>>;

/// Who frees a block depends on timing, but each is consumed once, so the sum does not.
pub fn run(threads: usize) -> u64 {
    let table: Vec<Slot> = (0..TABLE_SLOTS).map(|_| Mutex::new(None)).collect();
    let take = |slot: &Slot| slot.lock().unwrap().take();
    let mut checksum = 0;
    for generation in 0..GENERATIONS {
        checksum += sum_on_threads(0..threads, |index| {
            let random = Random::new(generation * threads + index);
            stress(&table, random, STEPS_PER_GENERATION / threads)
        });
        checksum += consume_all(table.iter().skip(generation % 2).step_by(2).filter_map(take));
    }
    checksum + consume_all(table.iter().filter_map(take))
}

fn stress(table: &[Slot], mut random: Random, steps: usize) -> u64 {
    let mut retained = Vec::new();
    let mut working = vec![None];
    let mut checksum = 0;
    for step in 0..steps {
        let index = random.below(working.len());
        match random.below(100) {
            0..10 => retained.push(Block::new(mixed_size(&mut random), step)),
            10..50 => working.push(Some(Block::new(mixed_size(&mut random), step))),
            50..85 if working.len() > 1 => checksum += consume_all(working.swap_remove(index)),
            _ => {
                let slot = &table[random.below(table.len())];
                std::mem::swap(&mut *slot.lock().unwrap(), &mut working[index]);
            }
        }
    }
    checksum + consume_all(retained) + consume_all(working.into_iter().flatten())
}

fn mixed_size(random: &mut Random) -> usize {
    match random.below(2000) {
        0 => random.skewed(16 << 10, 256 << 10),
        1..20 => random.skewed(512, 16 << 10),
        _ => random.skewed(8, 256),
    }
}
