//! The longest that one call takes while an allocator gives back the holes of a big heap.

use std::hint::black_box;
use std::thread;
use std::time::{Duration, Instant};

use crate::block::Block;
use crate::proc_self;

const HEAP_BYTES: usize = 1 << 30;
const BLOCK_BYTES: usize = 32 << 10;
const SMALL_WORK_TIME: Duration = Duration::from_secs(6);
const SMALL_BLOCKS_PER_MILLISECOND: usize = 100;

/// The longest call so far.
#[derive(Default)]
struct Longest(Duration);

impl Longest {
    fn time<T>(&mut self, call: impl FnOnce() -> T) -> T {
        let start = Instant::now();
        let result = black_box(call());
        self.0 = self.0.max(start.elapsed());
        result
    }
}

/// Frees every other block, fills the holes and frees them again, and goes on with small work.
pub fn run() {
    let mut longest = Longest::default();
    let mut blocks: Vec<_> = (0..HEAP_BYTES / BLOCK_BYTES).map(|_| None).collect();
    for _ in 0..2 {
        for (tag, block) in blocks.iter_mut().enumerate() {
            block.get_or_insert_with(|| Block::new(BLOCK_BYTES, tag));
        }
        for block in blocks.iter_mut().step_by(2) {
            longest.time(|| *block = None);
        }
    }
    let start = Instant::now();
    while start.elapsed() < SMALL_WORK_TIME {
        for _ in 0..SMALL_BLOCKS_PER_MILLISECOND {
            let block = longest.time(|| Box::new([0u8; 16]));
            longest.time(|| drop(block));
        }
        thread::sleep(Duration::from_millis(1));
    }
    let rss = proc_self::rss();
    println!("longest_seconds {}\nrss {rss}", longest.0.as_secs_f64());
    black_box(blocks);
}
