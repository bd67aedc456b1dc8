//! The free list, threaded through the first word of each free block.

use core::cell::Cell;
use core::ptr::NonNull;

use super::annotate;

/// The start of a pooled block.
///
/// Invariant: the pointer has its chunk's provenance. Holding one says nothing about who owns it.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
#[repr(transparent)]
pub struct Block(NonNull<u8>);

impl Block {
    /// A block must hold its link.
    pub(crate) const MIN_SIZE: usize = size_of::<Option<Self>>();

    #[inline(always)]
    pub(crate) const fn new(start: NonNull<u8>) -> Self {
        Self(start)
    }

    #[inline(always)]
    pub(crate) const fn start(self) -> NonNull<u8> {
        self.0
    }

    #[inline(always)]
    pub(crate) fn address(self) -> usize {
        self.0.addr().get()
    }

    /// # Safety
    /// The caller owns the block, and has linked it.
    #[inline(always)]
    unsafe fn next(self) -> Option<Self> {
        // SAFETY: the block holds a link. A `FixedPool` block need not be aligned for one.
        annotate::with_access(self.0, Self::MIN_SIZE, || unsafe { self.0.cast().read_unaligned() })
    }

    /// # Safety
    /// The caller owns the block.
    #[inline(always)]
    unsafe fn link(self, next: Option<Self>) {
        // SAFETY: the block is the caller's and has room for a link.
        let write = || unsafe { self.0.cast().write_unaligned(next) };
        annotate::with_access(self.0, Self::MIN_SIZE, write);
    }
}

/// A stack of free blocks.
///
/// Invariant: the list owns every block that `head` leads to, and the last one's link is `None`.
pub(crate) struct FreeList {
    head: Cell<Option<Block>>,
}

impl FreeList {
    pub(crate) const fn new() -> Self {
        Self { head: Cell::new(None) }
    }

    /// The block that `pop` would return.
    #[inline(always)]
    pub(crate) fn newest(&self) -> Option<Block> {
        self.head.get()
    }

    #[inline(always)]
    pub(crate) fn pop(&self) -> Option<Block> {
        let block = self.head.get()?;
        // SAFETY: the list owns the block and has linked it.
        self.head.set(unsafe { block.next() });
        Some(block)
    }

    /// # Safety
    /// The caller gives up the block, which must stay valid while the list holds it.
    #[inline(always)]
    pub(crate) unsafe fn push(&self, block: Block) {
        // SAFETY: passed on to the caller.
        unsafe { block.link(self.head.get()) };
        self.head.set(Some(block));
    }

    /// Moves every block to a new list.
    #[inline]
    pub(crate) fn take(&self) -> Self {
        Self { head: Cell::new(self.head.take()) }
    }

    /// Visits the blocks in order, until `visit` returns false.
    #[cfg(feature = "__testing")]
    pub(crate) fn walk(&self, mut visit: impl FnMut(Block) -> bool) {
        let cursor = Self { head: self.head.clone() };
        while cursor.newest().is_some_and(&mut visit) {
            cursor.pop();
        }
    }
}
