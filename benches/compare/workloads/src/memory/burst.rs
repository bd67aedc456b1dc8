//! A burst of small blocks is freed but for a few survivors, and light work follows.

use std::hint::black_box;
use std::thread;
use std::time::{Duration, Instant};

use crate::block::{Block, a_few_blocks};
use crate::proc_self;
use crate::random::Random;

const BURST_BYTES: usize = 512 << 20;
const SMALLEST: usize = 16;
const LARGEST: usize = 256;
const BLOCKS: usize = BURST_BYTES / ((SMALLEST + LARGEST) / 2);
const SURVIVORS: usize = 128;
const SETTLING_TIME: Duration = Duration::from_secs(3);
const PAUSE_BETWEEN_BURSTS: Duration = Duration::from_millis(100);
const LIGHT_PAIRS_PER_MILLISECOND: usize = 100;
const PAUSE_BETWEEN_REQUESTS: Duration = Duration::from_millis(500);

/// The order in which the burst is freed.
pub enum Order {
    Allocation,
    Shuffled,
}

pub fn once(order: Order) {
    let survivors = burst(order);
    settle_and_report();
    black_box(survivors);
}

/// Each burst's survivors live until the next burst is over.
pub fn repeated(count: usize) {
    let mut survivors = Vec::new();
    for repeat in 1..=count {
        light_work(PAUSE_BETWEEN_BURSTS);
        let faults_before = proc_self::page_faults();
        let start = Instant::now();
        survivors = black_box(burst(Order::Allocation));
        println!("seconds_{repeat} {}", start.elapsed().as_secs_f64());
        println!("faults_{repeat} {}", proc_self::page_faults() - faults_before);
    }
    settle_and_report();
    black_box(survivors);
}

/// Two bursts, and then only a small request now and then. Reports how long it takes until the
/// RSS is a tenth of its peak, or infinity if that is longer than `patience`.
pub fn then_trickle(patience: Duration) {
    black_box(burst(Order::Allocation));
    light_work(PAUSE_BETWEEN_BURSTS);
    let survivors = burst(Order::Allocation);
    let start = Instant::now();
    let seconds = loop {
        if proc_self::rss() <= proc_self::peak_rss() / 10 {
            break start.elapsed().as_secs_f64();
        }
        if start.elapsed() > patience {
            break f64::INFINITY;
        }
        thread::sleep(PAUSE_BETWEEN_REQUESTS);
        black_box(a_few_blocks());
    };
    println!("seconds {seconds}");
    black_box(survivors);
}

fn burst(order: Order) -> Vec<Block> {
    let mut random = Random::new(6);
    let mut survivors = Vec::with_capacity(SURVIVORS);
    let mut doomed = Vec::with_capacity(BLOCKS);
    for index in 0..BLOCKS {
        let block = Block::new(random.between(SMALLEST, LARGEST + 1), index);
        if index % BLOCKS.div_ceil(SURVIVORS) == 0 {
            survivors.push(block);
        } else {
            doomed.push(block);
        }
    }
    if let Order::Shuffled = order {
        random.shuffle(&mut doomed);
    }
    drop(black_box(doomed));
    survivors
}

fn settle_and_report() {
    light_work(SETTLING_TIME);
    let (rss, peak_rss) = (proc_self::rss(), proc_self::peak_rss());
    println!("rss {rss}\npeak_rss {peak_rss}");
}

/// Holds one block at a time, so any thread cache can serve it.
fn light_work(duration: Duration) {
    let start = Instant::now();
    while start.elapsed() < duration {
        for tag in 0..LIGHT_PAIRS_PER_MILLISECOND {
            black_box(Block::new(64, tag).consume());
        }
        thread::sleep(Duration::from_millis(1));
    }
}
