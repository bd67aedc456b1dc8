//! How a fixed-block pool gets chunks from its backing, and gives them back.

use core::alloc::Layout;
use core::sync::atomic::Ordering::Relaxed;

use super::FixedPool;
use super::chunks::{FixedChunk, Plan};
use super::stack::{FreeStack, Threading};
use crate::block::{FreeList, Stride, annotate};
use crate::memory::Growth;
use crate::memory::backing::Backing;
use crate::route::Pooled;

pub(super) fn growth(factor: usize) -> Growth {
    Growth { first: 0, factor, largest: usize::MAX }
}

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
                self.free.forget(chunk, count);
            }
        }
        vacant.into_iter().flatten().for_each(|chunk| self.chunks.unlink(chunk));
        while let Some(block) = drained.pop() {
            // SAFETY: the block is ours. Those of the unlinked chunks are declined.
            unsafe { self.give_fast(block.address(), ()) };
        }
        // SAFETY: these chunks are unlinked, and none of their blocks is live or on the stack.
        vacant.into_iter().flatten().map(|chunk| unsafe { self.release(chunk) }).sum()
    }

    pub(super) fn plan(
        stride: Stride,
        block: Layout,
        capacity: usize,
        is_first: bool,
    ) -> Option<Plan> {
        Plan::new(stride, block.align(), capacity, P::Stack::side_bytes(capacity, is_first)?)
    }

    pub(super) fn plan_of(&self, chunk: FixedChunk) -> Option<Plan> {
        Self::plan(self.chunks.stride(), self.block, chunk.capacity, chunk.is_first())
    }

    pub(super) fn acquire(
        plan: &Plan,
        older: Option<FixedChunk>,
        backing: &B,
    ) -> Option<FixedChunk> {
        // SAFETY: the layout holds at least the descriptor, and the side area that the stack asked
        // for. The memory is new, and goes back unused if the stack refuses it.
        unsafe {
            let base = backing.acquire(plan.layout)?;
            let chunk = plan.format(base, older);
            if P::Stack::prepare(chunk).is_none() {
                backing.release(base, plan.layout);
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

    /// Adds a chunk after `newest`. Racing growers each get one, and all but the first give it back,
    /// so no lock is held while the backing runs.
    pub(super) fn grow(&self, newest: FixedChunk) -> Option<()> {
        let total = newest.and_older().map(|chunk| chunk.capacity).sum();
        let capacity = Some(growth(self.factor).next(total)).filter(|&capacity| capacity > 0)?;
        let plan = Self::plan(self.chunks.stride(), self.block, capacity, false)?;
        let chunk = Self::acquire(&plan, Some(newest), &self.backing)?;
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
