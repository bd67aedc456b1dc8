//! The patterns of use. An operation is the life of one block, or in `lockstep` one row.
//!
//! Each pattern estimates what an operation costs on mimalloc. That only sets the amount of work,
//! which is the same for every contender.

use std::alloc::Layout;
use std::hint::black_box;
use std::sync::{Barrier, OnceLock, mpsc};
use std::time::Instant;
use std::{array, thread};

use super::blocks::{Batch, Touched};
use super::timing::{Plan, Timing};
use super::{KIB, MIB};
use crate::random::Random;

const PAGE: usize = 4 * KIB;
/// What a pattern holds at once, unless its blocks are too small or too large for that.
const LIVE_BYTES: usize = 24 * MIB;
const MOST_IN_A_WAVE: usize = 500_000;
const MOST_IN_CHURN: usize = 4096;
const CROWD_THREADS: usize = 48;
const LOCKSTEP_BUFFERS: usize = 16;

pub struct Pattern {
    pub name: &'static str,
    pub suits: fn(Layout) -> bool,
    pub run: fn(Layout) -> Timing,
}

pub static PATTERNS: [Pattern; 9] = [
    Pattern { name: "pair", suits: |_| true, run: pair },
    Pattern { name: "zeroed", suits: |_| true, run: zeroed },
    Pattern { name: "wave", suits: |_| true, run: wave },
    // A wave of two blocks has no order to speak of.
    Pattern { name: "shuffle", suits: |layout| wave_length(layout) > 2, run: shuffle },
    Pattern { name: "churn", suits: |_| true, run: churn },
    Pattern { name: "grow", suits: |_| true, run: grow },
    Pattern { name: "handoff", suits: |_| true, run: handoff },
    // Larger blocks would need too much memory.
    Pattern { name: "crowd", suits: |layout| layout.size() <= 4 * MIB, run: crowd },
    // Tiny buffers have no rows to walk, and those aligned to a page must share their cache sets.
    Pattern {
        name: "lockstep",
        suits: |layout| (KIB..=LIVE_BYTES).contains(&layout.size()) && layout.align() < PAGE,
        run: lockstep,
    },
];

/// Nanoseconds for a block, from those for the calls and for each page written.
fn cost(layout: Layout, calls: f64, page: f64) -> f64 {
    let calls = if layout.size() > KIB { calls + 40.0 } else { calls };
    calls + page * (layout.size() / PAGE) as f64
}

fn repeat(nanoseconds: f64, mut operation: impl FnMut()) -> Timing {
    let plan = Plan::new(nanoseconds);
    plan.time(|| (0..plan.operations_per_step).for_each(|_| operation()))
}

/// Frees each block at once.
fn pair(layout: Layout) -> Timing {
    repeat(cost(layout, 12.0, 1.5), || drop(Touched::new(layout)))
}

fn zeroed(layout: Layout) -> Timing {
    repeat(cost(layout, 25.0, 100.0), || drop(Touched::zeroed(layout)))
}

fn wave_length(layout: Layout) -> usize {
    (LIVE_BYTES / layout.size()).clamp(2, MOST_IN_A_WAVE)
}

/// Allocates many blocks, then frees them oldest first.
fn wave(layout: Layout) -> Timing {
    waves(layout, cost(layout, 20.0, 7.0), &[])
}

/// Allocates many blocks, then frees them in random order.
fn shuffle(layout: Layout) -> Timing {
    let mut order = Vec::from_iter(0..wave_length(layout) as u32);
    Random::new(0).shuffle(&mut order);
    waves(layout, cost(layout, 35.0, 7.0), &order)
}

fn waves(layout: Layout, nanoseconds: f64, order: &[u32]) -> Timing {
    let length = wave_length(layout);
    let mut batch = Batch::with_capacity(layout, length);
    Plan::in_steps_of(length, nanoseconds).time(|| {
        batch.allocate(length);
        batch.free(order);
    })
}

/// Replaces blocks at random.
fn churn(layout: Layout) -> Timing {
    let count = (LIVE_BYTES / layout.size()).clamp(2, MOST_IN_CHURN);
    repeat(cost(layout, 35.0, 5.0), churner(layout, count, 0))
}

/// Returns the operation of `churn`. Sizes vary from half of the layout's to all of it, or each
/// block would just take the place of the last, as in `pair`.
fn churner(layout: Layout, count: usize, seed: usize) -> impl FnMut() {
    let block = move |random: &mut Random| {
        let size = layout.size() - random.below(layout.size() / 2);
        Some(Touched::new(Layout::from_size_align(size, layout.align()).unwrap()))
    };
    let mut random = Random::new(seed);
    let mut slots = Vec::from_iter((0..count).map(|_| block(&mut random)));
    move || {
        let slot = &mut slots[random.below(count)];
        *slot = None;
        *slot = block(&mut random);
    }
}

/// Reallocates by half each time, from a sixteenth of the size.
fn grow(layout: Layout) -> Timing {
    let first = Layout::from_size_align(layout.size().div_ceil(16), layout.align()).unwrap();
    repeat(cost(layout, 170.0, 320.0), || {
        let mut block = Touched::new(first);
        while block.size() < layout.size() {
            let size = block.size() + block.size().div_ceil(2);
            block = block.grow(size.min(layout.size()));
        }
    })
}

/// Frees on another thread. The queue is bounded, so the producer's pace is that of both.
fn handoff(layout: Layout) -> Timing {
    const MOST_QUEUED: usize = 4;
    let length = (LIVE_BYTES / (MOST_QUEUED + 2) / layout.size()).clamp(1, 4096);
    let queued = (LIVE_BYTES / (length * layout.size())).min(MOST_QUEUED);
    let (sender, receiver) = mpsc::sync_channel(queued);
    thread::scope(move |scope| {
        scope.spawn(|| receiver.into_iter().for_each(drop));
        Plan::in_steps_of(length, cost(layout, 40.0, 8.0)).time(|| {
            let mut batch = Batch::with_capacity(layout, length);
            batch.allocate(length);
            sender.send(batch).unwrap();
        })
    })
}

/// Churns on many threads. None starts the timed work before all have warmed up, and none exits
/// before all have finished.
fn crowd(layout: Layout) -> Timing {
    let count = (LIVE_BYTES / CROWD_THREADS / layout.size()).clamp(4, MOST_IN_CHURN);
    let plan = Plan::new(cost(layout, 20.0, 2.0) * CROWD_THREADS as f64);
    let barrier = Barrier::new(CROWD_THREADS);
    let (warm_up_start, start) = (OnceLock::new(), OnceLock::new());
    let together = |start: &OnceLock<Instant>| {
        barrier.wait();
        *start.get_or_init(Instant::now)
    };
    let member = |seed| {
        let mut operation = churner(layout, count, seed);
        let mut step = || (0..plan.operations_per_step).for_each(|_| operation());
        plan.warm_up(together(&warm_up_start), &mut step);
        let timing = plan.time_from(together(&start), step);
        barrier.wait();
        timing
    };
    thread::scope(|scope| {
        let threads: [_; CROWD_THREADS] = array::from_fn(|seed| scope.spawn(move || member(seed)));
        let timings = threads.map(|thread| thread.join().unwrap());
        Timing {
            elapsed: timings.iter().map(|timing| timing.elapsed).max().unwrap(),
            operations: timings.iter().map(|timing| timing.operations).sum(),
        }
    })
}

/// Fills equal buffers row by row, like the columns of a table. Only their placement is timed.
fn lockstep(layout: Layout) -> Timing {
    let mut buffers: [_; LOCKSTEP_BUFFERS] = array::from_fn(|_| Touched::new(layout));
    let rows = layout.size() / size_of::<u64>();
    let walks = (64 * KIB).div_ceil(layout.size());
    Plan::in_steps_of(walks * rows, 50.0).time(|| {
        for _ in 0..walks {
            for row in 0..rows {
                buffers.iter_mut().for_each(|buffer| buffer.write_word(row, row as u64));
            }
            black_box(&mut buffers);
        }
    })
}
