//! A past burst goes back although the program does little, or nothing.
//!
//! Time is counted in naps. A loaded machine makes them longer, which only helps the heap.

use std::alloc::GlobalAlloc;
use std::thread;
use std::time::Duration;

use blockpool::DebugAlloc;

use crate::buffer::{Buffer, small_request};
use crate::support::child::{isolated, isolated_case};
use crate::support::threads::{eventually, on_threads};
use crate::support::{Random, layout};
use crate::watch::{Footprint, Purges, with_each_page_size};
use crate::{HEAP, KIB, MIB};

/// The second teaches the heap to keep the memory.
fn two_bursts(total: usize) {
    (0..2).for_each(|_| drop(Buffer::many(total, 2 * KIB)));
}

/// They are of the burst's size, so the cache could serve them all.
#[test]
fn two_requests_a_second_are_enough() {
    with_each_page_size(|| {
        let footprint = Footprint::from_now();
        drop(Buffer::many(256 * MIB, 2 * KIB));
        let (second_burst, start) = (Buffer::many(256 * MIB, 2 * KIB), std::time::Instant::now());
        // A thread that was busy until now would not look at the clock for hundreds of allocations.
        while start.elapsed() < Duration::from_millis(200) {
            small_request();
        }
        drop(second_burst);
        let is_back = |_| {
            thread::sleep(Duration::from_millis(500));
            (0..8).for_each(|_| drop(Buffer::filled(2 * KIB)));
            footprint.bytes() < 26 * MIB
        };
        assert!((0..16).any(is_back), "{}", HEAP.stats());
    });
}

#[test]
fn the_background_release_needs_no_request() {
    isolated(|| {
        let footprint = Footprint::from_now();
        HEAP.start_background_release().unwrap();
        two_bursts(512 * MIB);
        let is_back = |_| {
            thread::sleep(Duration::from_millis(10));
            footprint.bytes() < 32 * MIB
        };
        assert!((0..500).any(is_back), "{}", HEAP.stats());
    });
}

#[test]
fn the_debugging_allocator_has_it_too() {
    isolated(|| {
        let (debug, block) = (DebugAlloc::new(), layout(300 * KIB, 8));
        debug.start_background_release().unwrap();
        for _ in 0..2 {
            // SAFETY: the size is not zero, and each block is freed once.
            unsafe {
                let blocks = Vec::from_iter((0..320).map(|_| debug.alloc(block)));
                assert!(debug.stats().held_bytes() > 90 * MIB);
                blocks.into_iter().for_each(|start| debug.dealloc(start, block));
            }
        }
        // The quarantine stays.
        eventually(|| debug.stats().vacant_bytes < 2 * MIB && debug.stats().held_bytes() < 8 * MIB);
    });
}

#[test]
fn the_background_thread_takes_caches_from_under_threads_that_nap() {
    isolated(|| {
        HEAP.start_background_release().unwrap();
        on_threads(4, |n| {
            let (mut random, mut kept) = (Random::new(n as u64), Vec::new());
            for _ in 0..3 {
                kept.extend((0..2000).map(|_| Buffer::filled(1 + random.below(600))));
                kept.retain(|_| random.below(4) == 0);
                // About when the cache counts as idle.
                thread::sleep(Duration::from_millis(450 + random.below(350) as u64));
            }
        });
        eventually(|| HEAP.stats().cached_bytes == 0);
        assert_eq!((HEAP.stats().live_blocks, HEAP.stats().rejected_frees), (0, 0));
    });
}

#[test]
fn the_background_thread_does_all_the_releasing() {
    isolated(|| {
        HEAP.start_background_release().unwrap();
        let purges = Purges::during(|| {
            drop(Buffer::many(256 * MIB, MIB));
            eventually(|| {
                (0..100).for_each(|_| small_request());
                HEAP.stats().held_bytes() < 8 * MIB
            });
        });
        assert_eq!(purges.calls, 0);
    });
}

#[test]
fn free_pages_between_survivors_go_back_by_age() {
    for in_the_background in [false, true] {
        isolated_case(in_the_background, || {
            if in_the_background {
                HEAP.start_background_release().unwrap();
            }
            let (footprint, mut random) = (Footprint::from_now(), Random::new(8));
            let mut blocks = Vec::from_iter(
                [500, 1000, 2000, 8000].into_iter().flat_map(|size| Buffer::many(24 * MIB, size)),
            );
            blocks.retain(|_| random.below(50) == 0);
            blocks.shrink_to_fit();
            let held = HEAP.stats().held_bytes();
            assert!(HEAP.stats().free_in_spans_bytes > 24 * MIB, "{}", HEAP.stats());
            eventually(|| {
                if !in_the_background {
                    small_request();
                }
                HEAP.stats().free_in_spans_bytes < held / 4 && footprint.bytes() < held / 3
            });
        });
    }
}

#[cfg(target_os = "linux")]
mod linux {
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

    use super::*;
    use crate::sandbox::native;
    use crate::support::child::survives_fork;
    use crate::support::proc::{field, tasks_named};
    use crate::watch::where_allowed;

    /// Waits until the one background thread has slept through three of its periods.
    fn wait_until_asleep() {
        eventually(|| !tasks_named("blockpool").is_empty());
        let [status] = &tasks_named("blockpool")[..] else { panic!("there are several") };
        let wakings = || field(status, "voluntary_ctxt_switches:");
        let is_asleep = |_| {
            let before = wakings();
            thread::sleep(Duration::from_millis(800));
            wakings() == before
        };
        assert!((0..20).any(is_asleep), "it goes on waking\n{}", HEAP.stats());
    }

    #[test]
    fn there_is_one_and_it_sleeps_until_there_is_work() {
        where_allowed("isolated", || {
            native()?;
            let _live = Buffer::many(8 * MIB, KIB);
            on_threads(8, |_| HEAP.start_background_release().unwrap());
            DebugAlloc::new().start_background_release().unwrap();
            wait_until_asleep();
            drop(Buffer::many(3 * MIB, KIB));
            eventually(|| HEAP.stats().held_bytes() < 9 * MIB);
            wait_until_asleep();
            Ok(())
        });
    }

    #[test]
    fn a_child_of_fork_starts_its_own_and_can_exit() {
        where_allowed("isolated", || {
            native()?;
            HEAP.start_background_release().unwrap();
            let is_done = AtomicBool::new(false);
            let child = || {
                assert!(tasks_named("blockpool").is_empty());
                two_bursts(8 * MIB);
                HEAP.start_background_release().unwrap();
                eventually(|| HEAP.stats().vacant_bytes < MIB);
                wait_until_asleep();
                std::process::exit(0);
            };
            on_threads(3, |n| {
                if n == 0 {
                    thread::sleep(Duration::from_millis(20));
                    let exits = (0..20).all(|_| survives_fork(|| std::process::exit(0)));
                    let survives = survives_fork(child);
                    is_done.store(true, Relaxed);
                    assert!(exits && survives);
                }
                // These are nearly always in the slow path, where the fork leaves them for good.
                for _ in (0..200_000).take_while(|_| !is_done.load(Relaxed)) {
                    small_request();
                    drop(Buffer::untouched(300 * KIB));
                }
            });
            Ok(())
        });
    }
}
