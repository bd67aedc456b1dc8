//! `FixedPool`.

mod chunks;
mod growth;
#[cfg(target_has_atomic = "64")]
mod lock_free;
mod options;
mod routing;
#[cfg(target_has_atomic = "64")]
mod side;
mod stack;
#[cfg(target_has_atomic = "64")]
mod stripe;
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

use super::error::{Exhausted, PoolError};
use super::recording::Recording;
use crate::block::{Block, Stride, annotate};
use crate::pool::backing::{Backing, System};
use crate::pool::exclusion::Local;
use crate::pool::free_list::LINK_BYTES;
use crate::report::{Fault, Ledger, MisuseKind, OnMisuse};
use crate::route::{
    Accounts, Cached, Place, Pooled, give_back, hand_out, inspection_methods, is_plausible,
};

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
/// [`TypedPool`](crate::TypedPool) is its safe form, for values of one type.
///
/// Blocks never move. Dropping the pool releases every chunk, live blocks included.
pub struct FixedPool<P: Threading = Local, B: Backing = System> {
    free: P::Stack,
    chunks: Chunks,
    block: Layout,
    /// The blocks in the first chunk, if the first request is to get it.
    lazy_count: u32,
    factor: u32,
    ledger: Ledger,
    backing: Recording<B>,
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

    /// A pool that takes no memory until it is used, and so can be a `static`.
    ///
    /// ```
    /// use blockpool::{FixedOptions, FixedPool, Locked};
    ///
    /// static BLOCKS: FixedPool<Locked> = FixedPool::lazy(FixedOptions::of::<[u8; 64]>(256));
    ///
    /// assert_eq!(BLOCKS.capacity(), 0);
    /// assert!(BLOCKS.allocate_block().is_ok());
    /// assert_eq!(BLOCKS.capacity(), 256);
    /// ```
    ///
    /// # Panics
    /// See [`lazy_in`](Self::lazy_in).
    #[track_caller]
    pub const fn lazy(options: FixedOptions) -> Self {
        Self::lazy_in(options, System)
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
        let count = options.count;
        let pool = Self::without_chunks(options, Self::stride_for(options)?, 0, backing);
        // A factor that could never be applied is refused now, not found out when the pool is full.
        pool.plan(pool.next_capacity(count), false).ok_or(PoolError::Overflow)?;
        let first = pool.plan(count, true).ok_or(PoolError::Overflow)?;
        pool.add_chunk(&first, None).ok_or(PoolError::OutOfMemory)?;
        Ok(pool)
    }

    /// A pool over `backing` that takes no memory until it is used, and so can be a `static`. While
    /// the backing refuses the first chunk, the pool is exhausted.
    ///
    /// # Panics
    /// If the options are a [`PoolError`], or the count is beyond a `u32`. In a `static` that is a
    /// compile error:
    ///
    /// ```compile_fail,E0080
    /// # use blockpool::{FixedOptions, FixedPool, Locked};
    /// static NONE: FixedPool<Locked> = FixedPool::lazy(FixedOptions::of::<u64>(0));
    /// ```
    #[track_caller]
    pub const fn lazy_in(options: FixedOptions, backing: B) -> Self {
        let count = options.count as u32;
        let fits = count as usize == options.count;
        let stride = if fits { Self::stride_for(options) } else { Err(PoolError::Overflow) };
        Self::without_chunks(options, PoolError::or_panic(stride), count, backing)
    }

    /// Checks the options, and says how far apart the blocks are.
    const fn stride_for(options: FixedOptions) -> Result<Stride, PoolError> {
        let FixedOptions { block, count, factor } = options;
        // The memory checkers track eight bytes at a time.
        let grain = if annotate::ACTIVE && block.align() < 8 { 8 } else { block.align() };
        let size = if block.size() < LINK_BYTES { LINK_BYTES } else { block.size() };
        let stride = size.next_multiple_of(grain);
        let most_blocks = count.saturating_mul(if factor > 2 { factor - 1 } else { 1 });
        if block.size() == 0 {
            Err(PoolError::ZeroSize)
        } else if count == 0 {
            Err(PoolError::ZeroCount)
        } else if factor > 1 && !B::GROWS {
            Err(PoolError::CannotGrow)
        } else if most_blocks > P::Stack::MOST_BLOCKS || most_blocks > isize::MAX as usize / stride
        {
            Err(PoolError::Overflow)
        } else {
            Ok(Stride::new(stride))
        }
    }

    const fn without_chunks(
        FixedOptions { block, factor, .. }: FixedOptions,
        stride: Stride,
        lazy_count: u32,
        backing: B,
    ) -> Self {
        Self {
            free: P::Stack::EMPTY,
            chunks: Chunks::new(stride),
            block,
            lazy_count,
            factor: if factor as u32 as usize == factor { factor as u32 } else { u32::MAX },
            ledger: Ledger::new(OnMisuse::Count),
            backing: Recording::new(backing),
        }
    }

    /// Takes an uninitialised block, in constant time.
    ///
    /// # Errors
    /// If every block is in use and the pool may not grow, or its backing refuses.
    #[inline]
    pub fn allocate_block(&self) -> Result<NonNull<u8>, Exhausted> {
        let block = self.pop(()).or_else(|| self.take_or_count_failure()).ok_or(Exhausted)?;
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
            if !annotate::ACTIVE && self.push(ptr.addr(), ()) {
                return Ok(());
            }
            self.free_block_slow(ptr)
        }
    }

    /// `free_block`, for an owner that has no need of its checks.
    ///
    /// # Safety
    /// The block is live, is not used again, and is the pointer that `allocate_block` returned.
    #[inline]
    pub(super) unsafe fn free_live_block(&self, start: NonNull<u8>) {
        // SAFETY: passed on to the caller.
        unsafe {
            if annotate::ACTIVE || cfg!(debug_assertions) {
                let place = self.locate(start.addr().get(), Some(()));
                debug_assert!(matches!(place, Ok(Place::Pooled(_))), "the block is not live");
                let block = Block::new(start);
                annotate::freed(|| self.owner(block), start, self.block.size());
            }
            self.free.push_live(Block::new(start), &self.chunks);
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

    /// The size of the pool itself, its chunks' descriptors, and the lock-free policy's links
    /// with the heads of its stacks.
    pub fn metadata_bytes(&self) -> usize {
        let side =
            |chunk: FixedChunk| P::Stack::side_bytes(chunk.capacity, self.role(chunk.is_first()));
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
