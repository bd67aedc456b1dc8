//! The free list, threaded through the first word of each free block.

use core::cell::Cell;

use crate::block::{Block, annotate};

/// A block must have room for its link.
pub(super) const LINK_BYTES: usize = size_of::<Option<Block>>();

/// # Safety
/// The caller owns the block, and has linked it.
#[inline(always)]
unsafe fn next(block: Block) -> Option<Block> {
    // SAFETY: the block holds a link. A `FixedPool` block need not be aligned for one.
    let read = || unsafe { block.start().cast().read_unaligned() };
    annotate::with_access(block.start(), LINK_BYTES, read)
}

/// # Safety
/// The caller owns the block.
#[inline(always)]
unsafe fn link(block: Block, next: Option<Block>) {
    // SAFETY: the block is the caller's and has room for a link.
    let write = || unsafe { block.start().cast().write_unaligned(next) };
    annotate::with_access(block.start(), LINK_BYTES, write);
}

/// A stack of free blocks.
///
/// Invariant: the list owns every block that `head` leads to, and the last one's link is `None`.
pub(super) struct FreeList {
    head: Cell<Option<Block>>,
}

impl FreeList {
    pub(super) const fn new() -> Self {
        Self { head: Cell::new(None) }
    }

    /// The block that `pop` would return.
    #[inline(always)]
    pub(super) fn newest(&self) -> Option<Block> {
        self.head.get()
    }

    #[inline(always)]
    pub(super) fn pop(&self) -> Option<Block> {
        let block = self.head.get()?;
        // SAFETY: the list owns the block and has linked it.
        self.head.set(unsafe { next(block) });
        Some(block)
    }

    /// # Safety
    /// The caller gives up the block, which must stay valid while the list holds it.
    #[inline(always)]
    pub(super) unsafe fn push(&self, block: Block) {
        // SAFETY: passed on to the caller.
        unsafe { link(block, self.head.get()) };
        self.head.set(Some(block));
    }

    /// Moves every block to a new list.
    #[inline]
    pub(super) fn take(&self) -> Self {
        Self { head: Cell::new(self.head.take()) }
    }

    /// Visits the blocks in order, until `visit` returns false.
    #[cfg(feature = "__testing")]
    pub(super) fn walk(&self, mut visit: impl FnMut(Block) -> bool) {
        let cursor = Self { head: self.head.clone() };
        while cursor.newest().is_some_and(&mut visit) {
            cursor.pop();
        }
    }
}
