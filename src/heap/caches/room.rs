//! How many blocks of each class a cache may hold.
//!
//! Each time a class runs out or fills up, its *room* grows by a small step, up to a small bound, and
//! when it runs out it also earns room for the blocks that it gave back and could have reused. A cache
//! may grow only while its room is less than what is left of one budget for the process. It gives back
//! its blocks and half its room each period, and sooner if it is in the way: when it has twice what is
//! left, or is large and the heap would have to grow.

use crate::memory::atomic::{AtomicUsize, Ordering::Relaxed};
use core::cell::Cell;

use crate::block::SizeClass;
use crate::memory::{Limit, os};

/// With half of this, churn of 32 to 256 KiB keeps missing the cache. Twice is mostly held by sleepers.
const BUDGET_PER_PROCESSOR: usize = 16 << 20;
/// A small heap may have two processors' worth. Beyond that the budget follows the heap, since a container
/// may have far fewer processors than it can see.
const SMALL_BUDGET: usize = 2 * BUDGET_PER_PROCESSOR;
/// A cache may have this much whatever is left of the budget.
const ALWAYS_ALLOWED: usize = 32 << 10;
/// A cache with more room than this gives its blocks back before the heap grows for it.
pub(super) const LARGE_CACHE: usize = 4 << 20;
/// The most room for one class, which leaves most of a cache's slots to the others.
pub(super) const MOST_BLOCKS: u16 = 2048;
/// The most that moves to or from a central list at once, unless the class has earned more.
const BATCH_BYTES: usize = 64 << 10;
const BATCH_BLOCKS: usize = 512;
/// How far frees alone can raise the room. It only saves trips, and may never be reused.
const UNEARNED_BYTES: usize = 16 << 10;
/// Either of those bounds allows so many blocks, or each large one would cost a trip.
const FEWEST: usize = 8;
/// Equal steps make a batch grow with the square root of the traffic, which balances the cost of the
/// trips against that of the memory.
const STEP_BYTES: usize = 1 << 10;
const STEP_BLOCKS: usize = 32;

#[derive(Clone, Copy)]
struct Limits {
    /// Blocks larger than a step take several trips to get room for one more.
    trips_per_step: u16,
    // The rest are numbers of blocks.
    step: u16,
    unearned: u16,
    batch: u16,
}

#[inline]
fn limits(class: SizeClass) -> Limits {
    const fn blocks(bytes: usize, size: usize, most: usize) -> u16 {
        (if bytes / size < most { bytes / size } else { most }) as u16
    }
    const fn larger(one: usize, other: usize) -> usize {
        if one > other { one } else { other }
    }
    const LIMITS: &[Limits; SizeClass::COUNT] = &{
        let mut all = [Limits { trips_per_step: 0, step: 0, unearned: 0, batch: 0 }; _];
        let mut index = 0;
        while index < all.len() {
            let size = SizeClass::ALL[index].size();
            let trips_per_step = size.div_ceil(STEP_BYTES);
            all[index] = Limits {
                trips_per_step: trips_per_step as u16,
                step: blocks(trips_per_step * STEP_BYTES, size, STEP_BLOCKS),
                unearned: blocks(larger(UNEARNED_BYTES, FEWEST * size), size, BATCH_BLOCKS),
                batch: blocks(larger(BATCH_BYTES, FEWEST * size), size, BATCH_BLOCKS),
            };
            index += 1;
        }
        all
    };
    *class.entry(LIMITS)
}

/// How many blocks to fetch for a class that has this much room. The rest is left for frees.
#[inline]
pub(super) fn to_fetch(class: SizeClass, room: usize) -> usize {
    (room / 2).min(limits(class).batch.into())
}

/// How many blocks to keep of a class that has filled this much room.
#[inline]
pub(super) fn to_keep(class: SizeClass, room: usize) -> usize {
    if room > limits(class).batch.into() { room / 2 } else { 0 }
}

/// What one class of one cache has done lately.
pub(super) struct History {
    trips_since_step: Cell<u16>,
    /// How many blocks have gone back for want of room since the class last ran out.
    given_back: Cell<u16>,
}

impl History {
    pub(super) const fn new() -> Self {
        Self { trips_since_step: Cell::new(0), given_back: Cell::new(0) }
    }

    #[inline]
    pub(super) fn note_given_back(&self, blocks: usize) {
        self.given_back.update(|before| before.saturating_add(blocks as u16));
    }

    pub(super) fn halve(&self, times: u32) {
        for count in [&self.trips_since_step, &self.given_back] {
            count.update(|count| count.checked_shr(times).unwrap_or(0));
        }
    }

    #[inline]
    fn step(&self, limits: Limits, room: u16, most: u16) -> u16 {
        let trips = self.trips_since_step.get() + 1;
        let is_due = trips >= limits.trips_per_step;
        self.trips_since_step.set(if is_due { 0 } else { trips });
        if is_due { (room + limits.step).min(most).max(room) } else { room }
    }

    /// The room that a class deserves, now that it has run out.
    #[inline]
    pub(super) fn after_running_out(&self, class: SizeClass, room: u16) -> u16 {
        let (limits, given_back) = (limits(class), self.given_back.take());
        let reused = if given_back <= MOST_BLOCKS { given_back } else { 0 };
        (self.step(limits, room, 2 * limits.batch) + reused).min(MOST_BLOCKS)
    }

    /// The room that a class deserves, now that it is full. One that has given back more than it could
    /// ever keep is only freeing, and each block that it holds may keep a span from being released.
    #[inline]
    pub(super) fn after_filling_up(&self, class: SizeClass, room: u16) -> u16 {
        let limits = limits(class);
        let is_only_freeing = self.given_back.get() > MOST_BLOCKS;
        self.step(
            limits,
            if is_only_freeing { room.min(limits.batch) } else { room },
            limits.unearned,
        )
    }
}

/// The room of all caches, in bytes.
pub(super) struct Budget(AtomicUsize);

impl Budget {
    pub(super) const fn new() -> Self {
        Self(AtomicUsize::new(0))
    }

    #[inline]
    fn left(&self, heap: &Limit) -> usize {
        let most = BUDGET_PER_PROCESSOR.saturating_mul(os::processors());
        most.min(SMALL_BUDGET.max(heap.held() / 2)).saturating_sub(self.0.load(Relaxed))
    }

    /// Whether a cache with `own` bytes of room has far more than others can still get. Without a cut,
    /// the first of many busy threads would keep the whole budget.
    #[inline]
    pub(super) fn is_unfair(&self, own: usize, heap: &Limit) -> bool {
        own > 2 * ALWAYS_ALLOWED && own / 2 > self.left(heap)
    }

    /// Gets up to `wanted` more blocks of room for a cache that has `own` bytes of it.
    #[inline]
    pub(super) fn grant(&self, class: SizeClass, wanted: usize, own: usize, heap: &Limit) -> usize {
        // What it takes counts twice: as more of its own, and as less that is left.
        let most =
            (self.left(heap).saturating_sub(own) / 2).max(ALWAYS_ALLOWED.saturating_sub(own));
        let blocks = if wanted * class.size() <= most { wanted } else { most / class.size() };
        if blocks > 0 {
            self.0.fetch_add(blocks * class.size(), Relaxed);
        }
        blocks
    }

    pub(super) fn give_up(&self, bytes: usize) {
        if bytes > 0 {
            self.0.fetch_sub(bytes, Relaxed);
        }
    }
}
