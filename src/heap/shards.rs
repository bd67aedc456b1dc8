//! The heap is split into *shards*, each with a page heap and a central list for each class.
//!
//! A thread allocates from one shard, which keeps threads off one another's locks and cache lines.
//! No memory belongs to a thread: any may free into any shard, and takes from the others before the
//! heap grows. No two of the shards' locks are held together, except for a fork.

use crate::memory::atomic::{AtomicU8, Ordering::Relaxed};
use core::cell::Cell;

use super::ledger::LEDGER;
use crate::memory::Lock;
use crate::memory::os::{self, Instant};
use crate::report::FirstFault;

pub(super) const MOST_SHARDS: usize = 64;

static IN_USE: AtomicU8 = AtomicU8::new(Shard::FIRST.0 + 1);

/// Invariant: the index is below `MOST_SHARDS`.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Shard(u8);

impl Shard {
    /// The first that threads allocate from.
    pub(super) const FIRST: Self = Self(cfg!(feature = "profile") as u8);
    /// Its central lists hold the profiler's small samples, and its page heap stays empty.
    #[cfg(feature = "profile")]
    pub(super) const SAMPLES: Self = Self(0);

    fn count() -> usize {
        (usize::from(Self::FIRST.0) + 4 * os::processors()).min(MOST_SHARDS)
    }

    /// The shard of the `nth` thread cache.
    pub(super) fn assign(nth: usize) -> Self {
        let index = Self::FIRST.0 + (nth % (Self::count() - usize::from(Self::FIRST.0))) as u8;
        IN_USE.fetch_max(index + 1, Relaxed);
        Self(index)
    }

    #[inline(always)]
    pub(super) fn from_byte(byte: u8) -> Self {
        Self(byte % MOST_SHARDS as u8)
    }

    #[inline(always)]
    pub(super) fn to_byte(self) -> u8 {
        #[cfg(feature = "profile")]
        if self == Self::SAMPLES {
            return self.0 | crate::span::Tag::SET_APART;
        }
        self.0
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

    /// All that may ever be used.
    pub(super) fn all() -> impl Iterator<Item = Self> {
        (0..Self::count() as u8).map(Self)
    }

    pub(super) fn in_use() -> impl Iterator<Item = Self> {
        Self::FIRST.and_others()
    }

    /// This shard, and then the others that are in use.
    #[inline]
    pub(super) fn and_others(self) -> impl Iterator<Item = Self> {
        let count = IN_USE.load(Relaxed).max(self.0 + 1);
        (self.0..self.0 + count).map(move |nth| Self(if nth < count { nth } else { nth - count }))
    }
}

/// What one trip down the slow path carries along.
pub(super) struct Trip {
    pub(super) shard: Shard,
    pub(super) now: Instant,
    pub(super) faults: FirstFault,
    /// Whether a new span or large block may take memory from the operating system.
    pub(super) may_grow: Cell<bool>,
    /// Whether it made more vacant than a page heap should keep.
    pub(super) must_release: Cell<bool>,
    /// Whether it left so much vacant that the clock needs watching.
    pub(super) left_much_vacant: Cell<bool>,
}

impl Trip {
    #[inline]
    pub(super) fn new(shard: Shard) -> Self {
        Self {
            shard,
            now: Instant::now(),
            faults: FirstFault::default(),
            may_grow: Cell::new(true),
            must_release: Cell::new(false),
            left_much_vacant: Cell::new(false),
        }
    }

    /// Reports any damage that it came across. This runs the user's code.
    #[inline]
    pub(super) fn end(self) {
        if let Some(fault) = self.faults.get() {
            LEDGER.reject(fault, None);
        }
    }
}

#[derive(Clone, Copy)]
pub(super) enum LockKind {
    ProcessWide,
    PageHeap,
    CentralList,
}

/// Runs `section` under one of the heap's locks. It must make no system call and fault no page in.
#[inline(always)]
pub(super) fn locked<T, R>(
    lock: &Lock<T>,
    _kind: LockKind,
    section: impl FnOnce(&mut T) -> R,
) -> R {
    #[cfg(feature = "__testing")]
    let _counted = counts::Acquisition::new(_kind);
    section(&mut lock.lock())
}

#[cfg(feature = "__testing")]
pub(super) mod counts {
    use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    use super::LockKind;
    use crate::memory::os::faults::set_under_lock;

    static COUNTS: [AtomicUsize; 3] = [const { AtomicUsize::new(0) }; 3];

    /// How often the heap's locks have been taken, by all threads.
    #[derive(Clone, Copy, Debug)]
    pub struct LockCounts {
        /// Locks of which the process has only one.
        pub process_wide: usize,
        /// Those of which each shard has one.
        pub page_heaps: usize,
        /// Those of which each shard has one for each class.
        pub central_lists: usize,
    }

    /// The counts so far.
    pub fn lock_counts() -> LockCounts {
        let [process_wide, page_heaps, central_lists] =
            COUNTS.each_ref().map(|count| count.load(Relaxed));
        LockCounts { process_wide, page_heaps, central_lists }
    }

    pub(in crate::heap) fn count(kind: LockKind) {
        COUNTS[kind as usize].fetch_add(1, Relaxed);
    }

    pub(super) struct Acquisition;

    impl Acquisition {
        pub(super) fn new(kind: LockKind) -> Self {
            count(kind);
            set_under_lock(true);
            Self
        }
    }

    impl Drop for Acquisition {
        fn drop(&mut self) {
            set_under_lock(false);
        }
    }
}
