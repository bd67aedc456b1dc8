//! A fixed-block pool's free blocks, and the form that `Local` and `Locked` share.

use core::cell::Cell;
use core::sync::atomic::Ordering::Relaxed;

use super::chunks::{Chunks, FixedChunk, Role, Slot};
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
    fn side_bytes(_capacity: usize, _role: Role) -> Option<usize> {
        Some(0)
    }

    /// Sets up the side area of a chunk that is not published yet. `None` if it cannot be used.
    ///
    /// # Safety
    /// The chunk has the side area that `side_bytes` asked for, and nothing else uses it yet.
    unsafe fn prepare(_chunk: FixedChunk, _role: Role) -> Option<()> {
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

    /// `push`, without its checks.
    ///
    /// # Safety
    /// The block is a live one of these chunks, and the caller's to give up.
    #[inline]
    unsafe fn push_live(&self, block: Block, chunks: &Chunks) {
        // SAFETY: passed on to the caller.
        let _ = chunks.find(block.address()).map(|slot| unsafe { self.push(slot, chunks) });
    }

    fn live(&self, chunks: &Chunks) -> usize;

    /// Makes every block free, and none carved.
    fn reset(&mut self, chunks: &Chunks);

    /// Lets go of so many blocks, all popped, whose chunk is leaving the pool.
    fn forget(&mut self, _blocks: usize) {}
}

/// A pool that falls empty after carving more than this many blocks starts afresh, which puts them back in
/// address order.
const MANY_BLOCKS: usize = 4096;

/// The free list inside the blocks.
///
/// Invariant: unless `room` is zero, `carving` is one of the pool's chunks, and has at least so many
/// blocks left to carve.
pub struct InBlocks {
    list: FreeList,
    /// The live blocks, plus one until the pool `is_large`. So a single test finds both the
    /// free that is one too many for a small pool, and the one that empties a large pool.
    count: Cell<usize>,
    carving: Cell<Option<FixedChunk>>,
    room: Cell<u32>,
    is_large: Cell<bool>,
}

// SAFETY: the list owns its blocks, and the chunk is the pool's, whichever thread holds them.
unsafe impl Send for InBlocks {}

impl InBlocks {
    #[inline(always)]
    fn live(&self) -> usize {
        self.count.get() - usize::from(!self.is_large.get())
    }

    #[inline(always)]
    fn recount(&self, live: usize, is_large: bool) {
        self.count.set(live + usize::from(!is_large));
        self.is_large.set(is_large);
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
        let room =
            self.room.get().checked_sub(1).or_else(|| self.find_room(chunks)?.checked_sub(1));
        self.room.set(room?);
        self.count.update(|count| count + 1);
        // SAFETY: the struct's invariant, by which the index is below the chunk's capacity.
        unsafe {
            let chunk = self.carving.get().unwrap_unchecked();
            let index = chunk.carved.load(Relaxed);
            chunk.carved.store(index + 1, Relaxed);
            Some(chunks.block(chunk, index))
        }
    }

    /// Chooses a chunk, and says how many blocks to carve before it is full or the pool is large.
    #[cold]
    fn find_room(&self, chunks: &Chunks) -> Option<u32> {
        let left = |chunk: &FixedChunk| chunk.capacity - chunk.carved.load(Relaxed);
        // The oldest first: its pages are in memory, and `trim` can then release the larger ones.
        let chunk = chunks.iter().filter(|chunk| left(chunk) > 0).last()?;
        let carved: usize = chunks.iter().map(|chunk| chunk.carved.load(Relaxed)).sum();
        self.recount(self.live(), carved >= MANY_BLOCKS);
        self.carving.set(Some(chunk));
        let most = if carved < MANY_BLOCKS { MANY_BLOCKS - carved } else { u32::MAX as usize };
        Some(left(&chunk).min(most) as u32)
    }

    /// A free that is either misuse, or of a large pool's last live block.
    #[cold]
    fn reject_or_start_afresh(&self, block: Block, chunks: &Chunks) -> Result<(), MisuseKind> {
        self.check(block).map(|()| self.start_afresh(chunks))
    }

    #[cold]
    fn start_afresh(&self, chunks: &Chunks) {
        self.list.take();
        self.recount(0, false);
        self.room.set(0);
        chunks.iter().for_each(|chunk| chunk.carved.store(0, Relaxed));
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
    const EMPTY: Self = Self::new(InBlocks {
        list: FreeList::new(),
        count: Cell::new(1),
        carving: Cell::new(None),
        room: Cell::new(0),
        is_large: Cell::new(false),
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

    #[inline(always)]
    unsafe fn push_live(&self, block: Block, chunks: &Chunks) {
        self.with(|stack| {
            // A block is live, so this is a large pool's last.
            if stack.count.get() == 1 {
                return stack.start_afresh(chunks);
            }
            stack.count.update(|count| count - 1);
            // SAFETY: passed on to the caller.
            unsafe { stack.list.push(block) };
        });
    }

    fn live(&self, _chunks: &Chunks) -> usize {
        self.with(InBlocks::live)
    }

    fn reset(&mut self, chunks: &Chunks) {
        self.with(|stack| stack.start_afresh(chunks));
    }

    fn forget(&mut self, blocks: usize) {
        self.with(|stack| {
            stack.recount(stack.live().saturating_sub(blocks), stack.is_large.get());
            stack.room.set(0);
        });
    }
}
