//! At an interval of 1, the profiler and the dhat crate report the same figures for the same work.
//!
//! Both count every thread's allocations, a test harness's included, so this has none.

#[path = "../support/mod.rs"]
mod support;

use std::alloc::{GlobalAlloc, Layout};
use std::collections::{BTreeMap, VecDeque};
use std::hint::black_box;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use blockpool::{DebugAlloc, DebugOptions, Measure, PoolAlloc, ProfileOptions};

static DEBUG: DebugAlloc = DebugAlloc::new();
static SAMPLING: DebugAlloc = DebugAlloc::with_options(DebugOptions::new().sample_one_in(5));
static ALLOCATORS: [&(dyn GlobalAlloc + Sync); 4] =
    [&dhat::Alloc, &PoolAlloc::new(), &DEBUG, &SAMPLING];

/// An index into `ALLOCATORS`.
struct Chosen(AtomicUsize);

#[global_allocator]
static CHOSEN: Chosen = Chosen(AtomicUsize::new(0));

// SAFETY: the choice changes only around `work`, which frees no block but its own.
unsafe impl GlobalAlloc for Chosen {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: passed on to the caller.
        unsafe { ALLOCATORS[self.0.load(Relaxed)].alloc(layout) }
    }

    unsafe fn dealloc(&self, ptr: *mut u8, layout: Layout) {
        // SAFETY: passed on to the caller.
        unsafe { ALLOCATORS[self.0.load(Relaxed)].dealloc(ptr, layout) }
    }

    unsafe fn realloc(&self, ptr: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: passed on to the caller.
        unsafe { ALLOCATORS[self.0.load(Relaxed)].realloc(ptr, layout, new_size) }
    }
}

/// Grows, shrinks, frees and leaks blocks of many sizes.
fn work() {
    let mut random = support::Random::new(1);
    let (mut texts, mut buffers) = (BTreeMap::<usize, String>::new(), VecDeque::new());
    for step in 0..5000 {
        let text = texts.entry(random.below(500)).or_default();
        text.push_str(&step.to_string().repeat(random.below(50)));
        match random.below(50) {
            0..5 => text.shrink_to_fit(),
            5..10 => drop(texts.pop_first()),
            10 => std::mem::forget(black_box(text.clone())),
            11 => buffers.push_back(Vec::<u8>::with_capacity(1 << random.below(23))),
            12 => buffers.iter_mut().for_each(|buffer| buffer.reserve(random.below(3 << 20))),
            13 => drop(buffers.pop_front()),
            _ => {}
        }
    }
    black_box((texts, buffers));
}

fn main() {
    if !support::is_asked_to_run("the_figures_are_dhat_s") {
        return;
    }
    let profiler = dhat::Profiler::builder().testing().build();
    work();
    let dhat = dhat::HeapStats::get();
    drop(profiler);
    assert!(dhat.total_blocks > 10_000 && dhat.curr_blocks > 10);

    for choice in 1..ALLOCATORS.len() {
        PoolAlloc::new().start_profiling(ProfileOptions::new().interval(1));
        CHOSEN.0.store(choice, Relaxed);
        work();
        CHOSEN.0.store(0, Relaxed);
        let profile = PoolAlloc::new().profile();
        for (measure, bytes, blocks) in [
            (Measure::Allocated, dhat.total_bytes as i64, dhat.total_blocks as i64),
            (Measure::AtPeak, dhat.max_bytes as i64, dhat.max_blocks as i64),
            (Measure::Live, dhat.curr_bytes as i64, dhat.curr_blocks as i64),
        ] {
            let total = profile.total(measure);
            assert_eq!((total.bytes, total.blocks), (bytes, blocks), "{measure:?} of {choice}");
        }
    }
    println!("test the_figures_are_dhat_s ... ok");
}
