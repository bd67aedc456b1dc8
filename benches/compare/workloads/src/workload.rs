//! A timed workload, and how it is measured.

use std::hint::black_box;
use std::time::Instant;

use crate::proc_self;

/// Which threads allocate and free. Each function returns a checksum of what it read, which
/// depends on neither the allocator nor the scheduler.
pub enum Body {
    OneThread(fn() -> u64),
    /// Splits a fixed amount of work over the given number of long-lived threads.
    Parallel(fn(usize) -> u64),
    /// Like `Parallel`, but threads come and go or blocks flow from one to another, so an
    /// allocator that never flushes its thread caches would grow without bound.
    Migrating(fn(usize) -> u64),
}

pub struct Workload {
    pub name: &'static str,
    pub body: Body,
}

impl Workload {
    pub const fn new(name: &'static str, body: Body) -> Self {
        Self { name, body }
    }

    pub fn measure(&self, threads: usize) {
        let start = Instant::now();
        let checksum = black_box(match self.body {
            Body::OneThread(run) => run(),
            Body::Parallel(run) | Body::Migrating(run) => run(threads),
        });
        let seconds = start.elapsed().as_secs_f64();
        let peak_rss = proc_self::peak_rss();
        println!("seconds {seconds}\npeak_rss {peak_rss}\nchecksum {checksum:016x}");
    }
}
