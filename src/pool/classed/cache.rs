//! The free blocks that an owned pool keeps at hand.
//!
//! The lists are threaded through the blocks. Arrays, as in a thread's cache, would make the pool
//! itself large, or take a good part of a small buffer.

use core::cell::Cell;

use crate::block::{Block, FreeList, SizeClass};

/// A class's list holds about this much, and at least two blocks.
const LIST_BYTES: usize = 128 << 10;

/// Invariant: `list` has `len` free blocks of the class, unless a dangling write has damaged it.
pub(super) struct Cache {
    list: FreeList,
    len: Cell<u32>,
    /// Zero until the class is first freed.
    room: Cell<u32>,
}

impl Cache {
    pub(super) const fn new() -> Self {
        Self { list: FreeList::new(), len: Cell::new(0), room: Cell::new(0) }
    }

    pub(super) fn len(&self) -> usize {
        self.len.get() as usize
    }

    #[inline(always)]
    pub(super) fn newest(&self) -> Option<Block> {
        self.list.newest()
    }

    #[inline(always)]
    pub(super) fn pop(&self) -> Option<Block> {
        self.list.pop().inspect(|_| self.len.update(|len| len.wrapping_sub(1)))
    }

    #[inline(always)]
    pub(super) fn is_full(&self) -> bool {
        self.len.get() >= self.room.get()
    }

    /// Opens the cache, and says how many blocks should leave it before the next comes in.
    pub(super) fn excess(&self, class: SizeClass) -> usize {
        self.room.set((LIST_BYTES / class.size()).max(2) as u32);
        if self.is_full() { self.len().div_ceil(2) } else { 0 }
    }

    /// # Safety
    /// The block is of the cache's class and pool, and the caller's to give up.
    #[inline(always)]
    pub(super) unsafe fn push(&self, block: Block) {
        // SAFETY: passed on to the caller.
        unsafe { self.list.push(block) };
        self.len.update(|len| len.wrapping_add(1));
    }

    /// Lets go of the blocks without following their links.
    #[inline]
    pub(super) fn abandon(&self) {
        self.list.take();
        self.len.set(0);
    }

    #[cfg(feature = "__testing")]
    pub(super) fn walk(&self, visit: impl FnMut(Block) -> bool) {
        self.list.walk(visit);
    }
}
