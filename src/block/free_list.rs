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
        self.push_run(unsafe { Run::single(block) });
    }

    #[inline(always)]
    pub(crate) fn push_run(&self, run: Run) {
        // SAFETY: the run owns its last block.
        unsafe { run.last.link(self.head.get()) };
        self.head.set(Some(run.first));
    }

    /// Moves every block to a new list.
    #[inline]
    pub(crate) fn take(&self) -> Self {
        Self { head: Cell::new(self.head.take()) }
    }

    #[inline]
    pub(crate) fn swap(&self, other: &Self) {
        self.head.swap(&other.head);
    }

    /// Detaches the leading blocks whose addresses pass `belongs`, at least one and at most `most`.
    ///
    /// A link is followed only once it has passed, so this is safe on a list that a dangling write
    /// has damaged.
    #[inline]
    pub(crate) fn pop_run(&self, most: usize, belongs: impl Fn(usize) -> bool) -> Option<Run> {
        let first = self.head.get().filter(|block| belongs(block.address()))?;
        let mut run = Run { first, last: first, len: 1 };
        // SAFETY: the list owns each block that is read here, and has linked it.
        unsafe {
            let mut next = first.next();
            // Blocks that were freed in address order are a fixed step apart. While that holds, the
            // next address is computed and the link only confirms it, so the loads need not wait for
            // one another.
            let step = next.map_or(0, |next| next.address().wrapping_sub(first.address()));
            let mut predicted = first.0.as_ptr().wrapping_add(step);
            while run.len < most
                && next.is_some_and(|next| next.0.as_ptr() == predicted)
                && belongs(predicted.addr())
            {
                run.last = Block(NonNull::new_unchecked(predicted));
                run.len += 1;
                next = run.last.next();
                predicted = predicted.wrapping_add(step);
            }
            while let Some(block) = next.filter(|block| run.len < most && belongs(block.address()))
            {
                run.last = block;
                run.len += 1;
                next = block.next();
            }
            self.head.set(next);
        }
        Some(run)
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

/// A detached piece of a free list, which moves between lists in constant time.
///
/// Invariant: the run owns `len` blocks linked from `first` to `last`. The link in `last` is unset.
pub(crate) struct Run {
    first: Block,
    last: Block,
    len: usize,
}

impl Run {
    /// # Safety
    /// The caller gives up the block, which must stay valid while it is free.
    #[inline(always)]
    pub(crate) unsafe fn single(block: Block) -> Self {
        Self { first: block, last: block, len: 1 }
    }

    /// Links `len` neighbouring blocks in address order.
    ///
    /// # Safety
    /// As for `single`, for each of the blocks. `len` is not zero.
    #[inline]
    pub(crate) unsafe fn carve(first: Block, size: usize, len: usize) -> Self {
        let mut last = first;
        for _ in 1..len {
            // SAFETY: both blocks are among the caller's.
            unsafe {
                let next = Block(last.0.add(size));
                last.link(Some(next));
                last = next;
            }
        }
        Self { first, last, len }
    }

    #[inline(always)]
    pub(crate) fn first(&self) -> Block {
        self.first
    }

    #[inline(always)]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// This run followed by `rest`.
    #[inline]
    pub(crate) fn then(self, rest: Option<Self>) -> Self {
        let Some(rest) = rest else { return self };
        // SAFETY: the run owns its last block.
        unsafe { self.last.link(Some(rest.first)) };
        Self { first: self.first, last: rest.last, len: self.len + rest.len }
    }

    /// Splits after `len` blocks, which must be fewer than all. `None` if a link fails `belongs`.
    pub(crate) fn split(self, len: usize, belongs: impl Fn(usize) -> bool) -> Option<(Self, Self)> {
        let list = FreeList { head: Cell::new(Some(self.first)) };
        let front = list.pop_run(len, &belongs)?;
        let first = list.newest().filter(|block| belongs(block.address()))?;
        let rest = Self { first, last: self.last, len: self.len - front.len };
        Some((front, rest))
    }

    /// Visits the blocks in order, until `visit` returns false.
    #[cfg(feature = "__testing")]
    pub(crate) fn walk(&self, mut visit: impl FnMut(Block) -> bool) {
        let mut left = self.len;
        FreeList { head: Cell::new(Some(self.first)) }.walk(|block| {
            left -= 1;
            visit(block) && left > 0
        });
    }
}
