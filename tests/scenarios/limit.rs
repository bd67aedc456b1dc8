//! A limit is never passed, fails cleanly, and leaves most of itself usable.

use std::alloc::{GlobalAlloc, Layout};

use blockpool::__testing::LARGEST_POOLED;
use blockpool::DebugAlloc;

use crate::buffer::Buffer;
use crate::sleepers::Sleeper;
use crate::support::child::isolated;
use crate::support::layout;
use crate::support::threads::on_threads;
use crate::watch::with_each_page_size;
use crate::{HEAP, KIB, MIB};

const LIMIT: usize = 64 * MIB;

/// As many blocks of one size as could be had.
///
/// Invariant: each is a live block of the allocator's, with that layout.
struct Hoard<'a, A: GlobalAlloc> {
    allocator: &'a A,
    layout: Layout,
    blocks: Vec<*mut u8>,
}

// SAFETY: the blocks are the hoard's alone, and the allocator may be shared.
unsafe impl<A: GlobalAlloc + Sync> Send for Hoard<'_, A> {}

impl<'a, A: GlobalAlloc> Hoard<'a, A> {
    /// It stops at four times the limit in any case.
    fn of(size: usize, allocator: &'a A) -> Self {
        let layout = layout(size, 1);
        // SAFETY: no test asks for a size of zero.
        let next = || Some(unsafe { allocator.alloc(layout) }).filter(|block| !block.is_null());
        Self {
            allocator,
            layout,
            blocks: std::iter::from_fn(next).take(4 * LIMIT / size).collect(),
        }
    }

    fn bytes(&self) -> usize {
        self.blocks.len() * self.layout.size()
    }
}

impl<A: GlobalAlloc> Drop for Hoard<'_, A> {
    fn drop(&mut self) {
        // SAFETY: the struct's invariant.
        self.blocks.iter().for_each(|&block| unsafe { self.allocator.dealloc(block, self.layout) });
    }
}

#[track_caller]
fn assert_mostly_used(bytes: usize, limit: usize, size: usize) {
    let stats = HEAP.stats();
    assert!((limit / 4 * 3..=limit).contains(&bytes), "{bytes} in blocks of {size}\n{stats}");
    assert!(stats.held_bytes() <= limit, "{stats}");
}

#[test]
fn three_quarters_are_usable_in_one_size_after_another() {
    with_each_page_size(|| {
        HEAP.set_limit(Some(LIMIT));
        // The odd sizes are those that rounding treats worst.
        let small = [64, 129, 4 * KIB + 1, 32 * KIB + 1, 128 * KIB + 1, 256 * KIB];
        let large = [4 * MIB, 256 * KIB + 1, 2 * MIB + 1, MIB + 1, 3 * MIB, 4 * MIB - 1];
        for (failures, size) in (1..).zip(small.into_iter().zip(large).flat_map(<[_; 2]>::from)) {
            let hoard = Hoard::of(size, &HEAP);
            assert_mostly_used(hoard.bytes(), LIMIT, size);
            assert_eq!(HEAP.stats().failures, failures);
        }
        assert!(HEAP.stats().peak_held_bytes <= LIMIT);
    });
}

#[test]
fn that_holds_for_the_smallest_blocks_too() {
    isolated(|| {
        HEAP.set_limit(Some(LIMIT / 4));
        for size in [8, MIB, 16] {
            assert_mostly_used(Hoard::of(size, &HEAP).bytes(), LIMIT / 4, size);
        }
    });
}

#[test]
fn that_holds_when_many_ask_at_once() {
    isolated(|| {
        HEAP.set_limit(Some(LIMIT));
        for size in [200, 4 * MIB, 100 * KIB, MIB + 1] {
            let hoards = on_threads(12, |_| Hoard::of(size, &HEAP));
            assert_mostly_used(hoards.iter().map(Hoard::bytes).sum(), LIMIT, size);
        }
        assert!(HEAP.stats().peak_held_bytes <= LIMIT);
    });
}

#[test]
#[cfg_attr(target_vendor = "apple", ignore = "there is no fence")]
fn caches_and_vacant_memory_are_taken_back_before_a_request_fails() {
    isolated(|| {
        HEAP.set_limit(Some(LIMIT));
        let reuse = || {
            (0..4).for_each(|_| {
                drop([KIB, 8 * KIB, 64 * KIB].map(|size| Buffer::many(512 * KIB, size)))
            })
        };
        let _sleepers = [(); 8].map(|()| Sleeper::after(reuse));
        let hoard = Hoard::of(MIB, &HEAP);
        assert!(hoard.bytes() >= LIMIT - 2 * MIB, "{}", HEAP.stats());
        assert_eq!((HEAP.stats().cached_bytes, HEAP.stats().failures), (0, 1));
    });
}

#[test]
fn it_can_be_raised_lowered_and_removed() {
    isolated(|| {
        const SIZE: usize = 100 * KIB;
        HEAP.set_limit(Some(LIMIT / 2));
        let first = Hoard::of(SIZE, &HEAP);
        assert_mostly_used(first.bytes(), LIMIT / 2, SIZE);
        HEAP.set_limit(Some(LIMIT));
        let second = Hoard::of(SIZE, &HEAP);
        assert_mostly_used(first.bytes() + second.bytes(), LIMIT, SIZE);

        // Below what is live, it frees nothing and grants nothing.
        let live = HEAP.stats().live_bytes;
        HEAP.set_limit(Some(LIMIT / 4));
        assert_eq!(Hoard::of(MIB, &HEAP).bytes(), 0);
        assert_eq!(HEAP.stats().live_bytes, live);
        drop((first, second));
        assert_mostly_used(Hoard::of(SIZE, &HEAP).bytes(), LIMIT / 4, SIZE);

        HEAP.set_limit(Some(0));
        assert_eq!((HEAP.stats().held_bytes(), Hoard::of(KIB, &HEAP).bytes()), (0, 0));
        HEAP.set_limit(None);
        assert_eq!(Hoard::of(MIB, &HEAP).bytes(), 4 * LIMIT);
    });
}

#[test]
fn forwarded_blocks_and_growth_count_too() {
    isolated(|| {
        let (oversized, limit) = (LARGEST_POOLED + MIB, LARGEST_POOLED + 9 * MIB);
        HEAP.set_limit(Some(limit));
        let forwarded = Buffer::untouched(oversized);
        assert!(
            Hoard::of(oversized, &HEAP).bytes() == 0 && Hoard::of(MIB, &HEAP).bytes() <= 8 * MIB
        );
        drop(forwarded);
        for size in [100, MIB, oversized] {
            // SAFETY: no size is zero, and a block that could not grow is still the old one.
            unsafe {
                let block = HEAP.alloc(layout(size, 1));
                assert!(!block.is_null());
                block.write(7);
                assert!(HEAP.realloc(block, layout(size, 1), limit + 1).is_null());
                assert_eq!(block.read(), 7);
                HEAP.dealloc(block, layout(size, 1));
            }
        }
        assert!(HEAP.stats().peak_held_bytes <= limit);
    });
}

#[test]
fn the_debugging_allocator_gives_up_its_quarantine_first() {
    isolated(|| {
        let debug = DebugAlloc::new();
        debug.set_limit(Some(LIMIT));
        for size in [4 * MIB, 5000, MIB + 1, 100 * KIB] {
            assert_mostly_used(Hoard::of(size, &debug).bytes(), LIMIT, size);
        }
        debug.set_limit(None);
        assert!(debug.check_free_space().is_ok() && debug.stats().peak_held_bytes <= LIMIT);
        drop(Buffer::untouched(2 * LIMIT));
    });
}
