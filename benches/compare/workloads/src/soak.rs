//! A server's life in miniature: a constant amount of live data whose sizes keep shifting,
//! worked on by threads that keep being replaced. RSS should level off.

use std::hint::black_box;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use crate::block::Block;
use crate::proc_self;
use crate::random::Random;
use crate::threads::sum_on_threads;

const LIVE_BYTES: usize = 128 << 20;
const SIZE_PHASES: [(usize, usize); 6] = [
    (64, 256),
    (4 << 10, 32 << 10),
    (256, 2 << 10),
    (32 << 10, 1 << 20),
    (16, 16 << 10),
    (1 << 10, 4 << 10),
];
/// Each generation of threads replaces a quarter of the live bytes at random, so a few blocks of
/// each phase outlive it and pin the memory around them.
const GENERATIONS_PER_PHASE: usize = 12;

/// The live blocks that one thread inherits from its predecessor.
struct Share {
    blocks: Vec<Block>,
    bytes: usize,
    budget: usize,
    random: Random,
}

impl Share {
    fn turn_over(&mut self, (low, high): (usize, usize)) -> u64 {
        let (mut allocated, mut checksum) = (0, 0);
        while allocated < self.budget / 4 {
            let size = self.random.skewed(low, high);
            self.blocks.push(Block::new(size, allocated));
            self.bytes += size;
            allocated += size;
            while self.bytes > self.budget {
                let victim = self.blocks.swap_remove(self.random.below(self.blocks.len()));
                self.bytes -= victim.size();
                checksum += victim.consume();
            }
        }
        checksum
    }
}

/// Prints the RSS `samples` times, evenly spread over `duration`, each with the peak so far.
pub fn run(duration: Duration, samples: usize, threads: usize) {
    let finished = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| churn_until(&finished, threads));
        // Also stops the workers if printing panics because the driver has gone.
        let _stop = SetOnDrop(&finished);
        for _ in 0..samples {
            thread::sleep(duration.div_f64(samples as f64));
            println!("rss {} peak_rss {}", proc_self::rss(), proc_self::peak_rss());
        }
    });
}

struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

fn churn_until(finished: &AtomicBool, threads: usize) {
    let new_share = |seed| Share {
        blocks: Vec::new(),
        bytes: 0,
        budget: LIVE_BYTES / threads,
        random: Random::new(seed),
    };
    let mut shares: Vec<Share> = (0..threads).map(new_share).collect();
    for generation in (0..).take_while(|_| !finished.load(Ordering::Relaxed)) {
        let sizes = SIZE_PHASES[generation / GENERATIONS_PER_PHASE % SIZE_PHASES.len()];
        black_box(sum_on_threads(&mut shares, |share| share.turn_over(sizes)));
        shares.rotate_left(1);
    }
}
