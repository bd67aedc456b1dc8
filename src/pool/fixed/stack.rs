//! A fixed-block pool's free blocks, and the form that `Local` and `Locked` share.

use core::cell::Cell;
use core::sync::atomic::Ordering::Relaxed;

use super::chunks::{Chunks, FixedChunk, Slot};
use crate::block::{Block, FreeList};
use crate::memory::{Exclusion, Guarded, Local, Locked};
use crate::report::MisuseKind;

/// How threads share a [`FixedPool`](crate::FixedPool): [`Local`], [`Locked`] or
/// [`LockFree`](crate::LockFree). The trait is sealed.
pub trait Threading: Policy {}

impl<P: Policy> Threading for P {}

pub trait Policy {
    type Stack: FreeStack;
}

/// # Safety
/// `pop` and `carve` give each block to one caller, until it is pushed.
pub unsafe trait FreeStack: Send {
    /// The side area that a chunk needs. `None` if it is too large for this stack.
    fn side_bytes(_capacity: usize, _is_first: bool) -> Option<usize> {
        Some(0)
    }

    /// Sets up the side area of a chunk that is not published yet. `None` if it cannot be used.
    ///
    /// # Safety
    /// The chunk has the side area that `side_bytes` asked for, and nothing else uses it yet.
    unsafe fn prepare(_chunk: FixedChunk) -> Option<()> {
        Some(())
    }

    /// # Safety
    /// The chunk is prepared, and outlives the stack. The other methods are only given its pool's
    /// chunks and slots.
    unsafe fn new(first: FixedChunk) -> Self;

    /// A block that was freed.
    fn pop(&self, chunks: &Chunks) -> Option<Block>;

    /// A block that was never used.
    fn carve(&self, chunks: &Chunks) -> Option<Block>;

    /// What `push` would say.
    fn check(&self, slot: Slot) -> Result<(), MisuseKind>;

    /// # Safety
    /// If the checks pass, the block is the caller's to give up.
    unsafe fn push(&self, slot: Slot) -> Result<(), MisuseKind>;

    fn live(&self, chunks: &Chunks) -> usize;

    /// Stops counting popped blocks whose chunk is leaving the pool.
    fn forget(&mut self, _blocks: usize) {}
}

/// The free list inside the blocks, and how many blocks are out.
pub struct InBlocks {
    list: FreeList,
    live: Cell<usize>,
}

// SAFETY: the list owns its blocks, whichever thread holds it.
unsafe impl Send for InBlocks {}

impl InBlocks {
    #[inline(always)]
    fn check(&self, block: Block) -> Result<(), MisuseKind> {
        if self.list.newest() == Some(block) {
            Err(MisuseKind::DoubleFree)
        } else if self.live.get() == 0 {
            Err(MisuseKind::ExcessFree)
        } else {
            Ok(())
        }
    }
}

impl Policy for Local {
    type Stack = Guarded<Self, InBlocks>;
}

impl Policy for Locked {
    type Stack = Guarded<Self, InBlocks>;
}

// SAFETY: one thread at a time changes the list and the count of carved blocks.
unsafe impl<P: Exclusion> FreeStack for Guarded<P, InBlocks> {
    unsafe fn new(_first: FixedChunk) -> Self {
        Self::new(InBlocks { list: FreeList::new(), live: Cell::new(0) })
    }

    #[inline(always)]
    fn pop(&self, _chunks: &Chunks) -> Option<Block> {
        self.with(|stack| stack.list.pop().inspect(|_| stack.live.update(|live| live + 1)))
    }

    #[inline(always)]
    fn carve(&self, chunks: &Chunks) -> Option<Block> {
        self.with(|stack| {
            let chunk = chunks.newest();
            let index = chunk.carved.load(Relaxed);
            (index < chunk.capacity).then(|| {
                chunk.carved.store(index + 1, Relaxed);
                stack.live.update(|live| live + 1);
                // SAFETY: the index is below the capacity.
                unsafe { chunks.block(chunk, index) }
            })
        })
    }

    fn check(&self, slot: Slot) -> Result<(), MisuseKind> {
        self.with(|stack| stack.check(slot.block))
    }

    #[inline(always)]
    unsafe fn push(&self, slot: Slot) -> Result<(), MisuseKind> {
        self.with(|stack| {
            stack.check(slot.block)?;
            stack.live.update(|live| live - 1);
            // SAFETY: passed on to the caller.
            unsafe { stack.list.push(slot.block) };
            Ok(())
        })
    }

    fn live(&self, _chunks: &Chunks) -> usize {
        self.with(|stack| stack.live.get())
    }

    fn forget(&mut self, blocks: usize) {
        self.with(|stack| stack.live.update(|live| live.saturating_sub(blocks)));
    }
}
