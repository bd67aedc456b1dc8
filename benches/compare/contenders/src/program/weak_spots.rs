//! Patterns that blockpool is known to handle worse than its peers.

use std::hint::black_box;

use super::block::{Block, consume_all};
use super::random::Random;
use super::workload::Body::OneThread;
use super::workload::Workload;

pub const WORKLOADS: &[Workload] = &[
    Workload::new("large-vectors", OneThread(large_vectors)),
    Workload::new("shuffled-free", OneThread(shuffled_free)),
];

/// Grows one vector at a time, from empty to between 512 KiB and 32 MiB.
fn large_vectors() -> u64 {
    let mut random = Random::new(6);
    let grow = |_| {
        let mut vector = Vec::new();
        (0..random.skewed(1 << 16, 1 << 22)).for_each(|number| vector.push(number as u64));
        black_box(&vector)[vector.len() / 2]
    };
    (0..150).map(grow).sum()
}

/// Allocates more equal blocks than the processor's cache holds, and frees them in random order.
fn shuffled_free() -> u64 {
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
