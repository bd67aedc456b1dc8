//! How a fixed-block pool gets chunks from its backing, and gives them back.

use core::sync::atomic::Ordering::Relaxed;

use super::FixedPool;
use super::chunks::{FixedChunk, Plan, Role};
use super::stack::{FreeStack, Threading};
use crate::block::annotate;
use crate::memory::{Growth, wait_for};
use crate::pool::backing::Backing;
use crate::pool::backing::sealed::Source;
use crate::pool::free_list::FreeList;
use crate::route::Cached;

impl<P: Threading, B: Backing> FixedPool<P, B> {
    /// Gives every chunk but the first that holds no live block back to the backing, and returns
    /// how many bytes.
    ///
    /// It needs exclusive access because frees walk the chunks without a lock.
    pub fn trim(&mut self) -> usize {
        // Each chunk at least doubles the pool, which bounds their number.
        let mut free_counts = [0; usize::BITS as usize];
        let drained = FreeList::new();
        while let Some(block) = self.free.pop(&self.chunks) {
            let home = self.chunks.find(block.address()).map(|slot| slot.chunk);
            let mut counts = self.chunks.iter().zip(&mut free_counts);
            if let Some((_, count)) = counts.find(|(chunk, _)| Some(*chunk) == home) {
                *count += 1;
            }
            // SAFETY: the block was just popped.
            unsafe { drained.push(block) };
        }
        let mut vacant = [None; usize::BITS as usize];
        for ((chunk, count), vacant) in self.chunks.iter().zip(free_counts).zip(&mut vacant) {
            if !chunk.is_first() && count == chunk.carved.load(Relaxed) {
                *vacant = Some(chunk);
                self.free.forget(count);
            }
        }
        vacant.into_iter().flatten().for_each(|chunk| self.chunks.unlink(chunk));
        while let Some(block) = drained.pop() {
            // SAFETY: the block is ours. Those of the unlinked chunks are declined.
            unsafe { self.push(block.address(), ()) };
        }
        // SAFETY: these chunks are unlinked, and none of their blocks is live or on the stack.
        vacant.into_iter().flatten().map(|chunk| unsafe { self.release(chunk) }).sum()
    }

    /// Frees every block at once, leaked and forwarded ones too, and keeps the chunks. No destructor
    /// runs, and a raw pointer to any of the blocks dangles afterwards.
    pub fn reset(&mut self) {
        self.ledger.count_returned(self.backing.free_forwarded());
        self.free.reset(&self.chunks);
        for chunk in self.chunks.iter().filter(|_| annotate::ACTIVE) {
            let len = chunk.capacity * self.chunks.stride().bytes();
            annotate::area_released(chunk.owner(), chunk.base(), len);
            annotate::area_acquired(chunk.owner(), chunk.base(), len);
        }
    }

    /// The number of blocks in the chunk to add to `total`. Zero if the pool does not grow.
    pub(super) fn next_capacity(&self, total: usize) -> usize {
        let (first, factor) = (self.lazy_count as usize, self.factor as usize);
        Growth { first, factor, largest: usize::MAX }.next(total)
    }

    pub(super) fn role(&self, is_first: bool) -> Role {
        match (is_first, self.factor) {
            (true, 1) => Role::Only,
            (true, _) => Role::First,
            (false, _) => Role::Later,
        }
    }

    pub(super) fn plan(&self, capacity: usize, is_first: bool) -> Option<Plan> {
        let side_bytes = P::Stack::side_bytes(capacity, self.role(is_first))?;
        Plan::new(self.chunks.stride(), self.block.align(), capacity, side_bytes)
    }

    pub(super) fn plan_of(&self, chunk: FixedChunk) -> Option<Plan> {
        self.plan(chunk.capacity, chunk.is_first())
    }

    fn acquire(&self, plan: &Plan, older: Option<FixedChunk>) -> Option<FixedChunk> {
        // SAFETY: the layout holds at least the descriptor, and the side area that the stack asked
        // for. The memory is new, and goes back unused if the stack refuses it.
        unsafe {
            let base = self.backing.acquire(plan.layout)?;
            let chunk = plan.format(base, older);
            if P::Stack::prepare(chunk, self.role(older.is_none())).is_none() {
                self.backing.release(base, plan.layout);
                return None;
            }
            annotate::area_acquired(chunk.owner(), base, plan.block_bytes);
            Some(chunk)
        }
    }

    /// # Safety
    /// The chunk came from `acquire`, and nothing uses it again.
    unsafe fn release(&self, chunk: FixedChunk) -> usize {
        self.plan_of(chunk).map_or(0, |plan| {
            annotate::area_released(chunk.owner(), chunk.base(), plan.block_bytes);
            // SAFETY: the caller's promise, and the plan is the one that it was made with.
            unsafe { self.backing.release(chunk.base(), plan.layout) };
            plan.layout.size()
        })
    }

    /// Adds the chunk that is due after `newest`, unless another thread does.
    pub(super) fn grow(&self, newest: Option<FixedChunk>) -> Option<()> {
        let total = newest.into_iter().flat_map(FixedChunk::and_older).map(|c| c.capacity).sum();
        let capacity = Some(self.next_capacity(total)).filter(|&capacity| capacity > 0)?;
        let plan = self.plan(capacity, newest.is_none())?;
        self.add_chunk(&plan, newest).or_else(|| {
            // A buffer that is large enough refuses only while another thread is setting it up.
            let room = self.backing.sole_chunk(plan.layout.align())?;
            (room >= plan.layout.size()).then(|| wait_for(|| self.chunks.newest().map(drop)))
        })
    }

    /// Racing growers each get a chunk, and all but the first give it back, so no lock is held while
    /// the backing runs.
    pub(super) fn add_chunk(&self, plan: &Plan, newest: Option<FixedChunk>) -> Option<()> {
        let chunk = self.acquire(plan, newest)?;
        // SAFETY: the chunk was planned with the pool's stride, and is unused unless published.
        unsafe {
            if !self.chunks.publish(chunk) {
                self.release(chunk);
            }
        }
        Some(())
    }
}

impl<P: Threading, B: Backing> Drop for FixedPool<P, B> {
    fn drop(&mut self) {
        for chunk in self.chunks.iter() {
            // SAFETY: the pool is not used again, and the iterator has already read the next link.
            unsafe { self.release(chunk) };
        }
    }
}
