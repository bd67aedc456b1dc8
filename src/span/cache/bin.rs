//! What a cache keeps for one class.

use core::cell::Cell;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::block::FreeList;

/// A number that one thread writes and any may read. It never needs a read-modify-write.
pub(super) struct Counter(AtomicU32);

impl Counter {
    const fn zero() -> Self {
        Self(AtomicU32::new(0))
    }

    #[inline(always)]
    pub(super) fn get(&self) -> u32 {
        self.0.load(Relaxed)
    }

    #[inline(always)]
    pub(super) fn set(&self, value: u32) {
        self.0.store(value, Relaxed);
    }
}

/// What the fast paths touch.
///
/// Invariant: `active` has `balance - credit` blocks. A pop lowers the one and a push the other.
pub(super) struct Bin {
    pub(super) active: FreeList,
    pub(super) balance: Counter,
    pub(super) credit: Counter,
}

impl Bin {
    pub(super) const fn new() -> Self {
        Self { active: FreeList::new(), balance: Counter::zero(), credit: Counter::zero() }
    }

    /// Clamped, for a reader on another thread and for a list that misuse has made too long.
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.balance.get().wrapping_sub(self.credit.get()).cast_signed().max(0) as usize
    }

    #[inline]
    pub(super) fn reset(&self, len: usize, credit: usize) {
        self.balance.set((len + credit) as u32);
        self.credit.set(credit as u32);
    }
}

/// Invariant: `spare` has `spare_len` blocks.
pub(super) struct Reserve {
    pub(super) spare: FreeList,
    pub(super) spare_len: Counter,
    /// How many times the refill has grown.
    pub(super) refills: Cell<u8>,
    pub(super) doublings: Cell<u8>,
    pub(super) flushed_since_refill: Cell<bool>,
    pub(super) scattered_flushes: Cell<u8>,
}

impl Reserve {
    pub(super) const fn new() -> Self {
        Self {
            spare: FreeList::new(),
            spare_len: Counter::zero(),
            refills: Cell::new(0),
            doublings: Cell::new(0),
            flushed_since_refill: Cell::new(false),
            scattered_flushes: Cell::new(0),
        }
    }
}
