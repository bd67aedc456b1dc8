//! A fixed-block pool's free blocks, and the form that `Local` and `Locked` share.

use core::cell::Cell;
use core::sync::atomic::Ordering::Relaxed;

use super::chunks::{Chunks, FixedChunk, Slot};
use crate::block::Block;
use crate::pool::exclusion::{Exclusion, Guarded, Local, Locked};
use crate::pool::free_list::FreeList;
use crate::report::MisuseKind;

/// How threads share a [`FixedPool`](crate::FixedPool): [`Local`], [`Locked`] or
/// [`LockFree`](crate::LockFree). The trait is sealed.
pub trait Threading: Policy {}

impl<P: Policy> Threading for P {}

pub trait Policy {
    type Stack: FreeStack;
}

/// # Safety
/// `pop` and `take` give each block to one caller, until it is pushed.
///
/// A stack is only ever given the prepared chunks of one pool, and their slots.
pub unsafe trait FreeStack: Send {
    const EMPTY: Self;

    /// The most blocks that a chunk may have.
    const MOST_BLOCKS: usize = usize::MAX;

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

    /// A block that was freed.
    fn pop(&self, chunks: &Chunks) -> Option<Block>;

    /// Any block. `None` only if every block was live at some moment of the call.
    fn take(&self, chunks: &Chunks) -> Option<Block>;

    /// What `push` would say.
    fn check(&self, slot: Slot) -> Result<(), MisuseKind>;

    /// # Safety
    /// If the checks pass, the block is the caller's to give up.
    unsafe fn push(&self, slot: Slot, chunks: &Chunks) -> Result<(), MisuseKind>;

    fn live(&self, chunks: &Chunks) -> usize;

    /// Makes every block free, and none carved.
    fn reset(&mut self, chunks: &Chunks);

    /// Lets go of a chunk that is leaving the pool, and of so many of its blocks, all popped.
    fn forget(&mut self, _chunk: FixedChunk, _blocks: usize) {}
}

/// A pool that falls empty after carving this many blocks starts afresh, which puts them back in
/// address order.
const MANY_BLOCKS: usize = 4096;

/// The free list inside the blocks.
///
/// Invariant: `carving` is one of the pool's chunks, and `carved` is the sum over all of them.
pub struct InBlocks {
    list: FreeList,
    /// The live blocks, plus one until `MANY_BLOCKS` are carved. So a single test finds both the
    /// free that is one too many for a small pool, and the one that empties a large pool.
    count: Cell<usize>,
    carving: Cell<Option<FixedChunk>>,
    carved: Cell<usize>,
}

// SAFETY: the list owns its blocks, and the chunk is the pool's, whichever thread holds them.
unsafe impl Send for InBlocks {}

impl InBlocks {
    #[inline(always)]
    fn live(&self) -> usize {
        self.count.get() - usize::from(self.carved.get() < MANY_BLOCKS)
    }

    #[inline(always)]
    fn recount(&self, live: usize, carved: usize) {
        self.count.set(live + usize::from(carved < MANY_BLOCKS));
        self.carved.set(carved);
    }

    fn check(&self, block: Block) -> Result<(), MisuseKind> {
        if self.list.newest() == Some(block) {
            Err(MisuseKind::DoubleFree)
        } else if self.live() == 0 {
            Err(MisuseKind::ExcessFree)
        } else {
            Ok(())
        }
    }

    #[inline(always)]
    fn pop(&self) -> Option<Block> {
        self.list.pop().inspect(|_| self.count.update(|count| count + 1))
    }

    #[inline(always)]
    fn carve(&self, chunks: &Chunks) -> Option<Block> {
        let chunk = self.carving.get().filter(has_room).or_else(|| self.next_with_room(chunks))?;
        let index = chunk.carved.load(Relaxed);
        chunk.carved.store(index + 1, Relaxed);
        self.carved.update(|carved| carved + 1);
        self.count.update(|count| count + usize::from(self.carved.get() != MANY_BLOCKS));
        // SAFETY: the chunk has room, so the index is below its capacity.
        Some(unsafe { chunks.block(chunk, index) })
    }

    #[cold]
    fn next_with_room(&self, chunks: &Chunks) -> Option<FixedChunk> {
        // The oldest first: its pages are in memory, and `trim` can then release the larger ones.
        self.carving.set(chunks.iter().filter(has_room).last());
        self.carving.get()
    }

    /// A free that is either misuse, or of a large pool's last live block.
    #[cold]
    fn reject_or_start_afresh(&self, block: Block, chunks: &Chunks) -> Result<(), MisuseKind> {
        self.check(block).map(|()| self.start_afresh(chunks))
    }

    fn start_afresh(&self, chunks: &Chunks) {
        self.list.take();
        self.recount(0, 0);
        self.carving.set(None);
        chunks.iter().for_each(|chunk| chunk.carved.store(0, Relaxed));
    }
}

#[inline(always)]
fn has_room(chunk: &FixedChunk) -> bool {
    chunk.carved.load(Relaxed) < chunk.capacity
}

impl Policy for Local {
    type Stack = Guarded<Self, InBlocks>;
}

impl Policy for Locked {
    type Stack = Guarded<Self, InBlocks>;
}

// SAFETY: one thread at a time changes the list and the count of carved blocks.
unsafe impl<P: Exclusion> FreeStack for Guarded<P, InBlocks> {
    const EMPTY: Self = Self::new(InBlocks {
        list: FreeList::new(),
        count: Cell::new(1),
        carving: Cell::new(None),
        carved: Cell::new(0),
    });

    fn pop(&self, _chunks: &Chunks) -> Option<Block> {
        self.with(InBlocks::pop)
    }

    #[inline(always)]
    fn take(&self, chunks: &Chunks) -> Option<Block> {
        self.with(|stack| stack.pop().or_else(|| stack.carve(chunks)))
    }

    #[inline]
    fn check(&self, slot: Slot) -> Result<(), MisuseKind> {
        self.with(|stack| stack.check(slot.block))
    }

    #[inline(always)]
    unsafe fn push(&self, slot: Slot, chunks: &Chunks) -> Result<(), MisuseKind> {
        self.with(|stack| {
            if stack.count.get() == 1 || stack.list.newest() == Some(slot.block) {
                return stack.reject_or_start_afresh(slot.block, chunks);
            }
            stack.count.update(|count| count - 1);
            // SAFETY: passed on to the caller.
            unsafe { stack.list.push(slot.block) };
            Ok(())
        })
    }

    fn live(&self, _chunks: &Chunks) -> usize {
        self.with(InBlocks::live)
    }

    fn reset(&mut self, chunks: &Chunks) {
        self.with(|stack| stack.start_afresh(chunks));
    }

    fn forget(&mut self, chunk: FixedChunk, blocks: usize) {
        self.with(|stack| {
            stack.recount(stack.live().saturating_sub(blocks), stack.carved.get() - blocks);
            stack.carving.update(|carving| carving.filter(|&carving| carving != chunk));
        });
    }
}
