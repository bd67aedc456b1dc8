//! Time per operation, and memory beyond what was asked for, as the heap or the threads grow.

use std::hint::black_box;
use std::sync::{Barrier, OnceLock};
use std::thread;
use std::time::Instant;

use crate::block::{Block, consume_all};
use crate::proc_self;
use crate::random::Random;

const SMALLEST: usize = 16;
const LARGEST: usize = 1024;
const HEAP_REPLACEMENTS: usize = 2_000_000;
const BYTES_PER_THREAD: usize = 8 << 20;
const REPLACEMENTS_PER_THREAD: usize = 1_000_000;

struct LiveSet {
    blocks: Vec<Block>,
    random: Random,
}

impl LiveSet {
    fn fill(bytes: usize, seed: usize) -> Self {
        let mut random = Random::new(seed);
        let blocks = (0..bytes / ((SMALLEST + LARGEST) / 2))
            .map(|tag| Block::new(random.between(SMALLEST, LARGEST), tag))
            .collect();
        Self { blocks, random }
    }

    fn replace(&mut self, count: usize) {
        for step in 0..count {
            let index = self.random.below(self.blocks.len());
            let size = self.random.between(SMALLEST, LARGEST);
            black_box(self.blocks[index].replace(size, step));
        }
    }

    fn requested_bytes(&self) -> usize {
        size_of_val(&self.blocks[..]) + self.blocks.iter().map(Block::size).sum::<usize>()
    }
}

pub fn heap(mib: usize) {
    let rss_before = proc_self::rss();
    let start = Instant::now();
    let mut set = LiveSet::fill(mib << 20, 7);
    let count = set.blocks.len();
    report_time("fill", start, count);

    let start = Instant::now();
    set.replace(HEAP_REPLACEMENTS);
    report_time("replace", start, HEAP_REPLACEMENTS);
    report_overhead(proc_self::rss() - rss_before, set.requested_bytes());

    let start = Instant::now();
    black_box(consume_all(set.blocks));
    report_time("free", start, count);
}

/// Every thread does the same work, whatever their number.
pub fn threads(count: usize) {
    let rss_before = proc_self::rss();
    let everyone = Barrier::new(count + 1);
    // Set by the first worker to start: with few cores, this thread may wake much later.
    let start = OnceLock::new();
    let work = |seed| {
        let mut set = LiveSet::fill(BYTES_PER_THREAD, seed);
        everyone.wait();
        start.get_or_init(Instant::now);
        set.replace(REPLACEMENTS_PER_THREAD);
        everyone.wait();
        // Stay alive, cache and all, until the RSS has been read.
        everyone.wait();
        set.requested_bytes()
    };
    thread::scope(|scope| {
        let workers: Vec<_> = (0..count).map(|seed| scope.spawn(move || work(seed))).collect();
        everyone.wait();
        everyone.wait();
        report_time("replace", *start.wait(), count * REPLACEMENTS_PER_THREAD);
        let resident = proc_self::rss() - rss_before;
        everyone.wait();
        let requested = workers.into_iter().map(|worker| worker.join().unwrap()).sum();
        report_overhead(resident, requested);
    });
}

fn report_time(operation: &str, start: Instant, count: usize) {
    println!("{operation}_ns {}", start.elapsed().as_nanos() as f64 / count as f64);
}

fn report_overhead(resident: usize, requested: usize) {
    println!("overhead {}", resident as f64 / requested as f64 - 1.0);
}
