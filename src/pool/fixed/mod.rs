//! `FixedPool`.

mod chunks;
#[cfg(target_has_atomic = "64")]
mod lock_free;
mod options;
mod routing;
mod stack;
mod supply;
mod sync;

use core::alloc::Layout;
use core::fmt;
use core::ptr::NonNull;

use chunks::{Chunks, Descriptor, FixedChunk};
#[cfg(target_has_atomic = "64")]
pub use lock_free::LockFree;
pub use options::FixedOptions;
use stack::FreeStack;
pub use stack::Threading;
use supply::growth;

use super::error::{Exhausted, PoolError};
use crate::block::{Block, Stride, annotate};
use crate::memory::Local;
use crate::memory::backing::{Backing, System};
use crate::report::{Fault, Ledger, MisuseKind, OnMisuse};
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

    inspection_methods!();

    #[cold]
    #[inline(never)]
    fn take_or_count_failure(&self) -> Option<Block> {
        let block = self.take_or_grow();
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
}

impl<P: Threading, B: Backing> fmt::Debug for FixedPool<P, B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut pool = f.debug_struct("FixedPool");
        pool.field("block", &self.block).field("capacity", &self.capacity()).finish_non_exhaustive()
    }
}
