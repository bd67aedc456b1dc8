//! `FixedPool`.

mod chunks;
#[cfg(target_has_atomic = "64")]
mod lock_free;
mod options;
mod stack;
mod sync;

use core::alloc::Layout;
use core::fmt;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::Relaxed;

use chunks::{Chunks, Descriptor, FixedChunk, Plan, Slot};
#[cfg(target_has_atomic = "64")]
pub use lock_free::LockFree;
pub use options::FixedOptions;
use stack::FreeStack;
pub use stack::Threading;

use super::error::{Exhausted, PoolError};
use crate::block::{Block, FreeList, Stride, annotate};
use crate::memory::backing::{Backing, System};
use crate::memory::{Growth, Local};
use crate::report::{Fault, Ledger, MisuseKind, OnMisuse, Stats};
use crate::route::{Place, Pooled, give_back, hand_out, inspection_methods, is_plausible};

/// A pool of blocks of one layout.
///
/// ```
/// use std::alloc::Layout;
/// use blockpool::{Exhausted, FixedPool};
///
/// let pool = FixedPool::new(Layout::new::<[u64; 8]>(), 1)?;
/// let block = pool.allocate_block()?;
/// assert_eq!(pool.allocate_block(), Err(Exhausted));
/// // SAFETY: the block is not used again.
/// unsafe { pool.free_block(block.as_ptr())? };
/// assert!(pool.allocate_block().is_ok());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// `P` is the [threading policy](Threading), and `B` the [backing](crate::backing):
///
/// ```
/// use std::alloc::Layout;
/// use allocator_api2::boxed::Box;
/// use blockpool::{FixedOptions, FixedPool, LockFree};
///
/// let options = FixedOptions::new(Layout::new::<u64>(), 256).growth_factor(2)?;
/// let pool = FixedPool::<LockFree>::with_options(options)?;
/// std::thread::scope(|scope| {
///     scope.spawn(|| Box::new_in(1u64, &pool));
///     scope.spawn(|| Box::new_in(2u64, &pool));
/// });
/// # Ok::<(), blockpool::PoolError>(())
/// ```
///
/// The default policy cannot be shared:
///
/// ```compile_fail,E0277
/// let pool = blockpool::FixedPool::new(std::alloc::Layout::new::<u64>(), 8).unwrap();
/// std::thread::scope(|scope| {
///     scope.spawn(|| pool.capacity());
/// });
/// ```
///
/// As an `Allocator`, it gives a block to each layout that fits one, and fails when it is exhausted.
/// Other layouts go to the backing. Freeing a foreign pointer with a layout that fits is rejected.
///
/// Blocks never move. Dropping the pool releases every chunk, live blocks included.
pub struct FixedPool<P: Threading = Local, B: Backing = System> {
    free: P::Stack,
    chunks: Chunks,
    block: Layout,
    factor: usize,
    ledger: Ledger,
    backing: B,
}

#[cfg(feature = "std")]
impl FixedPool {
    /// A single-threaded pool of exactly `count` blocks, from the system allocator.
    ///
    /// # Errors
    /// See [`PoolError`].
    pub fn new(block: Layout, count: usize) -> Result<Self, PoolError> {
        Self::new_in(block, count, System)
    }
}

impl<B: Backing> FixedPool<Local, B> {
    /// A single-threaded pool of exactly `count` blocks, from `backing`.
    ///
    /// # Errors
    /// See [`PoolError`].
    pub fn new_in(block: Layout, count: usize, backing: B) -> Result<Self, PoolError> {
        Self::with_options_in(FixedOptions::new(block, count), backing)
    }
}

#[cfg(feature = "std")]
impl<P: Threading> FixedPool<P> {
    /// A pool with any threading policy, from the system allocator.
    ///
    /// # Errors
    /// See [`PoolError`].
    pub fn with_options(options: FixedOptions) -> Result<Self, PoolError> {
        Self::with_options_in(options, System)
    }
}

impl<P: Threading, B: Backing> FixedPool<P, B> {
    /// A pool with any threading policy, from `backing`.
    ///
    /// A [`Buffer`](crate::backing::Buffer) needs room for the blocks, for aligning them, and for
    /// 40 bytes more; with [`LockFree`](crate::LockFree), 300 bytes more and 4 for each block.
    ///
    /// # Errors
    /// See [`PoolError`].
    pub fn with_options_in(options: FixedOptions, backing: B) -> Result<Self, PoolError> {
        const { assert!(cfg!(blockpool_loom) || size_of::<Self>() + size_of::<Descriptor>() <= 192) };
        let FixedOptions { block, count, factor } = options;
        if block.size() == 0 {
            return Err(PoolError::ZeroSize);
        }
        if count == 0 {
            return Err(PoolError::ZeroCount);
        }
        if factor > 1 && backing.sole_chunk(1).is_some() {
            return Err(PoolError::CannotGrow);
        }
        // The memory checkers track eight bytes at a time.
        let grain = if annotate::ACTIVE { block.align().max(8) } else { block.align() };
        let stride = Stride::new(block.size().max(Block::MIN_SIZE).next_multiple_of(grain));
        let plan = |count, is_first| Self::plan(stride, block, count, is_first);
        // A factor that could never be applied is refused now, not found out when the pool is full.
        plan(growth(factor).next(count), false).ok_or(PoolError::Overflow)?;
        let first = Self::acquire(&plan(count, true).ok_or(PoolError::Overflow)?, None, &backing);
        let first = first.ok_or(PoolError::OutOfMemory)?;
        // SAFETY: the chunk was planned with this stride, is prepared, and lives as long as the pool.
        let (free, chunks) = unsafe { (P::Stack::new(first), Chunks::new(first, stride)) };
        Ok(Self { free, chunks, block, factor, ledger: Ledger::new(OnMisuse::Count), backing })
    }

    /// Takes an uninitialised block, in constant time.
    ///
    /// # Errors
    /// If every block is in use and the pool may not grow, or its backing refuses.
    #[inline]
    pub fn allocate_block(&self) -> Result<NonNull<u8>, Exhausted> {
        let block = self.take_fast(()).or_else(|| self.take_or_count_failure()).ok_or(Exhausted)?;
        Ok(hand_out(self, NonNull::slice_from_raw_parts(block.start(), self.block.size())).cast())
    }

    /// Gives a block back. The range check takes one step for each chunk.
    ///
    /// # Errors
    /// If `ptr` is null, outside the pool, off a block boundary, never handed out, or the block
    /// that was freed last. The pool and its blocks are then unchanged, but for the count of
    /// rejected frees.
    ///
    /// # Safety
    /// Any other `ptr` is a live block, which is not used again.
    #[inline]
    pub unsafe fn free_block(&self, ptr: *mut u8) -> Result<(), MisuseKind> {
        // SAFETY: passed on to the caller.
        unsafe {
            if !annotate::ACTIVE && self.give_fast(ptr.addr(), ()) {
                return Ok(());
            }
            self.free_block_slow(ptr)
        }
    }

    /// The layout that the pool was made with.
    pub fn block_layout(&self) -> Layout {
        self.block
    }

    /// The number of blocks in all chunks.
    pub fn capacity(&self) -> usize {
        self.chunks.iter().map(|chunk| chunk.capacity).sum()
    }

    /// The size of the pool itself, its chunks' descriptors, and the lock-free policy's links.
    pub fn metadata_bytes(&self) -> usize {
        let side = |chunk: FixedChunk| P::Stack::side_bytes(chunk.capacity, chunk.is_first());
        let chunks = self.chunks.iter().filter_map(side).map(|side| size_of::<Descriptor>() + side);
        size_of::<Self>() + chunks.sum::<usize>()
    }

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

    inspection_methods!();

    #[cold]
    #[inline(never)]
    fn take_or_count_failure(&self) -> Option<Block> {
        let block = self.take(());
        if block.is_none() {
            self.ledger.count_failure();
        }
        block
    }

    /// # Safety
    /// As for `free_block`.
    #[cold]
    #[inline(never)]
    unsafe fn free_block_slow(&self, ptr: *mut u8) -> Result<(), MisuseKind> {
        // SAFETY: passed on to the caller.
        let fault = match unsafe { give_back(self, ptr.addr(), Some(())) } {
            Ok(Place::Pooled(_)) => return Ok(()),
            Ok(Place::Foreign) if !is_plausible(ptr.addr(), 1) => {
                Fault::new(MisuseKind::InvalidPointer, ptr.addr())
            }
            Ok(Place::Foreign) => Fault::new(MisuseKind::WrongPool, ptr.addr()),
            Err(fault) => fault,
        };
        self.ledger.reject(fault, None);
        Err(fault.kind)
    }

    /// Finds the slot at `address`, and has the stack check it or take it.
    #[inline]
    fn route(
        &self,
        address: usize,
        class: Option<()>,
        stack: impl FnOnce(Slot) -> Result<(), MisuseKind>,
    ) -> Result<Place, Fault> {
        let outcome = match self.chunks.find(address) {
            Some(slot) => class
                .ok_or(MisuseKind::WrongClass)
                .and_then(|()| stack(slot))
                .map(|()| Place::Pooled(slot.block))
                .map_err(|kind| Fault::new(kind, address)),
            None => self.diagnose(address).map_or(Ok(Place::Foreign), Err),
        };
        outcome.map_err(|fault| fault.in_blocks_of(self.block.size()))
    }

    /// Why no slot is at `address`. `None` if it is outside every chunk.
    #[cold]
    fn diagnose(&self, address: usize) -> Option<Fault> {
        self.chunks.diagnose(address).or_else(|| {
            // The descriptor follows the last block, and must no more reach the fallback than a block.
            let holds = |chunk: FixedChunk| {
                let offset = address.wrapping_sub(chunk.base().addr().get());
                self.plan_of(chunk).is_some_and(|plan| offset < plan.layout.size())
            };
            self.chunks.iter().any(holds).then(|| Fault::new(MisuseKind::NotAllocated, address))
        })
    }

    fn plan(stride: Stride, block: Layout, capacity: usize, is_first: bool) -> Option<Plan> {
        Plan::new(stride, block.align(), capacity, P::Stack::side_bytes(capacity, is_first)?)
    }

    fn plan_of(&self, chunk: FixedChunk) -> Option<Plan> {
        Self::plan(self.chunks.stride(), self.block, chunk.capacity, chunk.is_first())
    }

    fn acquire(plan: &Plan, older: Option<FixedChunk>, backing: &B) -> Option<FixedChunk> {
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
    fn grow(&self, newest: FixedChunk) -> Option<()> {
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

fn growth(factor: usize) -> Growth {
    Growth { first: 0, factor, largest: usize::MAX }
}

impl<P: Threading, B: Backing> Drop for FixedPool<P, B> {
    fn drop(&mut self) {
        for chunk in self.chunks.iter() {
            // SAFETY: the pool is not used again, and the iterator has already read the next link.
            unsafe { self.release(chunk) };
        }
    }
}

impl<P: Threading, B: Backing> fmt::Debug for FixedPool<P, B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut pool = f.debug_struct("FixedPool");
        pool.field("block", &self.block).field("capacity", &self.capacity()).finish_non_exhaustive()
    }
}

// SAFETY: chunks and the stride are aligned for the block layout, and the stack gives each block to
// one taker. `diagnose` covers the whole of every chunk.
unsafe impl<P: Threading, B: Backing> Pooled for FixedPool<P, B> {
    type Class = ();
    const SPILLS: bool = false;

    #[inline(always)]
    fn class_of(&self, layout: Layout) -> Option<()> {
        (layout.size() <= self.block.size() && layout.align() <= self.block.align()).then_some(())
    }

    #[inline(always)]
    fn block_size(&self, (): ()) -> usize {
        self.block.size()
    }

    #[inline(always)]
    fn take_fast(&self, (): ()) -> Option<Block> {
        self.free.pop(&self.chunks).or_else(|| self.free.carve(&self.chunks))
    }

    fn take(&self, (): ()) -> Option<Block> {
        loop {
            let newest = self.chunks.newest();
            // Carving first: once that has failed, an empty stack shows that the pool was exhausted.
            let block = self.free.carve(&self.chunks).or_else(|| self.free.pop(&self.chunks));
            if block.is_some() || (self.grow(newest).is_none() && self.chunks.newest() == newest) {
                return block;
            }
        }
    }

    #[inline]
    fn locate(&self, address: usize, class: Option<()>) -> Result<Place, Fault> {
        self.route(address, class, |slot| self.free.check(slot))
    }

    #[inline(always)]
    fn locate_fast(&self, address: usize, (): ()) -> Option<Block> {
        self.chunks
            .find(address)
            .filter(|&slot| self.free.check(slot).is_ok())
            .map(|slot| slot.block)
    }

    #[inline(always)]
    unsafe fn give_fast(&self, address: usize, (): ()) -> bool {
        let slot = self.chunks.find(address);
        // SAFETY: passed on to the caller.
        slot.is_some_and(|slot| unsafe { self.free.push(slot, &self.chunks) }.is_ok())
    }

    unsafe fn give(&self, address: usize, class: Option<()>) -> Result<Place, Fault> {
        // SAFETY: passed on to the caller.
        self.route(address, class, |slot| unsafe { self.free.push(slot, &self.chunks) })
    }

    fn owner(&self, block: Block) -> Option<annotate::Owner> {
        self.chunks.find(block.address()).map(|slot| slot.chunk.owner())
    }

    fn backing(&self) -> &impl Backing {
        &self.backing
    }

    fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    fn snapshot(&self) -> Stats {
        let mut stats = self.ledger.stats();
        stats.add_class(self.block.size(), self.free.live(&self.chunks), self.capacity());
        for plan in self.chunks.iter().filter_map(|chunk| self.plan_of(chunk)) {
            stats.chunks += 1;
            stats.reserved_bytes += plan.layout.size();
        }
        stats
    }
}
