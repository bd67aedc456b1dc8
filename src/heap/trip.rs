//! What one trip down the slow path carries through the tiers.

use core::cell::Cell;
use core::time::Duration;

use crate::memory::os::{self, Instant};
use crate::report::FirstFault;

/// How often the heap is swept, and a cache in use gives back its blocks.
pub(super) const PERIOD_MILLIS: u32 = 250;
/// A request may look at every shard before the heap grows, so their number is bounded.
pub(super) const MOST_SHARDS: usize = 64;

/// The lower tiers are split into *shards*, each with a page heap and a central list for each class.
///
/// A thread allocates from one shard, which keeps threads off one another's locks and cache lines.
/// No memory belongs to a thread: any may free into any shard, and takes from the others before the
/// heap grows. No two of the shards' locks are held together.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Shard(pub(super) u8);

impl Shard {
    /// The first that threads allocate from.
    pub(super) const FIRST: Self = Self(cfg!(feature = "profile") as u8);
    /// Its central lists hold the profiler's small samples, and its page heap stays empty.
    #[cfg(feature = "profile")]
    pub(super) const SAMPLES: Self = Self(0);

    /// The shard of the `nth` thread cache.
    pub(super) fn assign(nth: usize) -> Self {
        let count = (4 * os::processors()).min(MOST_SHARDS - usize::from(Self::FIRST.0));
        Self(Self::FIRST.0 + (nth % count) as u8)
    }

    #[inline(always)]
    pub(super) fn from_byte(byte: u8) -> Self {
        Self(byte % MOST_SHARDS as u8)
    }

    /// What its spans' tags have.
    #[inline(always)]
    pub(super) fn to_byte(self) -> u8 {
        if self.is_for_threads() { self.0 } else { self.0 | crate::span::Tag::SET_APART }
    }

    #[inline(always)]
    pub(super) fn is_for_threads(self) -> bool {
        self.0.checked_sub(Self::FIRST.0).is_some()
    }

    /// This shard's entry in a table with one for each.
    #[inline(always)]
    pub(super) fn entry<T>(self, table: &[T; MOST_SHARDS]) -> &T {
        &table[usize::from(self.0) % MOST_SHARDS]
    }
}

pub(super) struct Trip {
    pub(super) shard: Shard,
    pub(super) now: Instant,
    pub(super) faults: FirstFault,
    /// Whether its thread has stopped the heap.
    pub(super) is_last_try: bool,
    /// How far it may pass the limit.
    pub(super) credit: Cell<usize>,
    /// Whether a new span or large block may take memory from the operating system.
    pub(super) may_grow: Cell<bool>,
    /// Whether it made more vacant than a page heap should keep.
    pub(super) must_release: Cell<bool>,
    /// Whether it freed a huge block. That goes at once if it is due, as the program may not call again.
    pub(super) freed_huge: Cell<bool>,
    /// Whether it left so much vacant that the clock needs watching.
    pub(super) left_much_vacant: Cell<bool>,
}

impl Trip {
    #[inline]
    pub(super) fn new(shard: Shard, is_last_try: bool) -> Self {
        Self {
            shard,
            now: Instant::now(),
            faults: FirstFault::default(),
            is_last_try,
            credit: Cell::new(0),
            may_grow: Cell::new(true),
            must_release: Cell::new(false),
            freed_huge: Cell::new(false),
            left_much_vacant: Cell::new(false),
        }
    }
}

/// The work that one trip may do for the heap as a whole.
#[derive(Default)]
pub(super) struct Step {
    started: Option<Duration>,
    pieces: usize,
}

impl Step {
    /// Whether there is time for another piece of work, which is then counted.
    pub(super) fn has_time(&mut self) -> bool {
        // With the last piece, a step then takes about 2 ms. The count stands in for a stopped clock.
        const TIME: Duration = Duration::from_micros(1200);
        const PIECES: usize = 256;
        let now = os::precise_time();
        self.pieces += 1;
        self.pieces <= PIECES && now.saturating_sub(*self.started.get_or_insert(now)) < TIME
    }
}

/// A value that is often written, on cache lines of its own.
#[repr(align(128))]
pub(super) struct Apart<T>(pub(super) T);
