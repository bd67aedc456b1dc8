//! The limit refuses only what cannot fit, and a request that never can disturbs nothing.

use std::alloc::{GlobalAlloc, System};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use blockpool::__testing::{HUGE, LARGEST_POOLED, Request, refuse_requests};
use blockpool::DebugAlloc;

use crate::buffer::{Buffer, small_request};
use crate::sleepers::Sleeper;
use crate::support::child::isolated;
use crate::support::layout;
use crate::support::threads::on_threads;
use crate::watch::{Purges, fences_during};
use crate::{HEAP, KIB, MIB};

/// Runs `work` while another thread repeats `other`.
fn beside(other: impl Fn() + Sync, work: impl Fn() + Sync) {
    struct Done<'a>(&'a AtomicBool);
    impl Drop for Done<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let is_done = AtomicBool::new(false);
    on_threads(2, |n| {
        let _done = Done(&is_done);
        if n == 0 {
            return work();
        }
        while !is_done.load(Relaxed) {
            other();
        }
    });
}

#[test]
fn memory_on_its_way_to_the_system_is_waited_for() {
    fn dawdle(request: Request) -> bool {
        if let Request::Purge(_) = request {
            thread::sleep(Duration::from_millis(5));
        }
        false
    }
    isolated(|| {
        HEAP.set_limit(Some(12 * MIB));
        let trim = || {
            // SAFETY: `dawdle` neither allocates nor panics.
            unsafe { refuse_requests(Some(dawdle)) };
            HEAP.trim();
        };
        beside(trim, || {
            for _ in 0..100 {
                drop(Buffer::untouched(11 * MIB));
                thread::sleep(Duration::from_millis(1));
            }
        });
    });
}

#[test]
fn a_vector_grows_in_place_once_vacant_memory_has_gone() {
    isolated(|| {
        let unit = HUGE / 128;
        HEAP.set_limit(Some(100 * unit));
        let (others, mut vector) =
            ([(); 31].map(|()| Buffer::untouched(unit)), Buffer::untouched(60 * unit));
        drop(others);
        vector.resize(80 * unit);
    });
}

#[test]
fn the_room_that_blocks_have_to_grow_is_taken_back() {
    isolated(|| {
        let grown = || {
            let mut buffer = Buffer::if_granted(256 * KIB)?;
            buffer.try_resize(288 * KIB).then_some(buffer)
        };
        // These get their room before there is a limit.
        let mut buffers = Vec::from_iter(std::iter::from_fn(grown).take(500));
        HEAP.set_limit(Some(256 * MIB));
        buffers.extend(std::iter::from_fn(grown).take(1000));
        assert!((230 * MIB..256 * MIB).contains(&(buffers.len() * 288 * KIB)), "{}", HEAP.stats());
    });
}

#[test]
fn a_shrink_is_served_at_the_limit_and_above_it() {
    fn check(allocator: &impl GlobalAlloc, from: &impl GlobalAlloc) {
        let sizes = [LARGEST_POOLED + MIB, 10 * MIB, 300 * KIB, 100 * KIB, 1000, 24];
        for (nth, &old) in sizes.iter().enumerate() {
            for &new in &sizes[nth..] {
                // SAFETY: no size is zero, and the block is resized and freed with its layout.
                unsafe {
                    let block = from.alloc(layout(old, 1));
                    block.write(7);
                    HEAP.set_limit(Some(0));
                    let block = allocator.realloc(block, layout(old, 1), new);
                    assert!(!block.is_null() && block.read() == 7, "{old} to {new}");
                    allocator.dealloc(block, layout(new, 1));
                }
                HEAP.set_limit(None);
            }
        }
    }
    isolated(|| {
        let debug = DebugAlloc::new();
        check(&HEAP, &HEAP);
        check(&HEAP, &System);
        check(&debug, &debug);
        check(&debug, &System);
    });
}

#[test]
#[cfg(target_pointer_width = "64")]
fn a_request_that_the_system_refuses_is_no_part_of_the_peak() {
    isolated(|| {
        let grow = || (0..300).for_each(|_| _ = (Buffer::untouched(MIB), HEAP.trim()));
        beside(|| assert!(Buffer::if_granted(1 << 60).is_none()), grow);
        assert!(HEAP.stats().peak_held_bytes < 4 * MIB, "{}", HEAP.stats());
    });
}

#[test]
#[cfg(target_pointer_width = "64")]
fn a_request_that_only_the_system_refuses_takes_no_room_from_others() {
    const BEYOND_ANY_SYSTEM: usize = 1 << 60;
    isolated(|| {
        HEAP.set_limit(Some(BEYOND_ANY_SYSTEM + 16 * MIB));
        let doomed = || assert!(Buffer::if_granted(BEYOND_ANY_SYSTEM).is_none());
        beside(doomed, || {
            for _ in 0..500 {
                drop(Buffer::untouched(32 * MIB));
                HEAP.trim();
            }
        });
    });
}

#[test]
fn a_hopeless_request_fails_at_once() {
    isolated(|| {
        let _sleeper = Sleeper::after(small_request);
        drop(Buffer::filled(8 * MIB));
        let mut block = Buffer::filled(100);
        let (before, beyond_any_system) = (HEAP.stats(), isize::MAX as usize);
        for (limit, size) in [(None, beyond_any_system), (Some(64 * MIB), 65 * MIB)] {
            // A 32-bit process may have that much.
            if limit.is_some() || usize::BITS > 32 {
                HEAP.set_limit(limit);
                let mut ask =
                    || assert!(Buffer::if_granted(size).is_none() && !block.try_resize(size));
                assert_eq!((Purges::during(&mut ask).calls, fences_during(ask)), (0, 0));
            }
        }
        assert!(HEAP.stats().cached_bytes > 0 && HEAP.stats().held_bytes() == before.held_bytes());
    });
}

#[test]
#[cfg(target_pointer_width = "64")]
fn a_huge_block_needs_room_only_for_its_new_size_when_it_moves() {
    isolated(|| {
        HEAP.set_limit(Some(4 * HUGE));
        let (mut vector, _in_the_way) = (Buffer::untouched(2 * HUGE), Buffer::untouched(HUGE / 2));
        assert!(vector.resize(3 * HUGE) && !vector.try_resize(4 * HUGE - MIB));
        assert!(HEAP.stats().peak_held_bytes <= 4 * HUGE);
    });
}

#[test]
#[cfg(target_pointer_width = "64")]
fn other_requests_are_served_while_a_huge_block_moves_past_the_limit() {
    isolated(|| {
        HEAP.set_limit(Some(3 * HUGE));
        let others = || drop(Buffer::untouched(MIB));
        beside(others, || {
            let mut vector = Buffer::untouched(HUGE + HUGE / 2);
            let _in_the_way = Buffer::untouched(4 * MIB);
            assert!(vector.resize(2 * HUGE));
            assert!(HEAP.stats().held_bytes() <= 3 * HUGE);
        });
    });
}
