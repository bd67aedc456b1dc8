//! `TypedPool`.

mod boxed;

use core::alloc::Layout;
use core::fmt;
use core::marker::PhantomData;

pub use boxed::TypedBox;

use super::error::{Exhausted, PoolError};
use super::fixed::{FixedOptions, FixedPool, Threading};
use crate::pool::backing::{Backing, System};
use crate::pool::exclusion::Local;
use crate::report::{Findings, OnMisuse, Stats};

/// A pool of values of one type: the safe form of a [`FixedPool`].
///
/// ```
/// use blockpool::TypedPool;
///
/// let numbers = TypedPool::growing();
/// let squares: Vec<_> = (0..1000).map(|n| numbers.alloc(n * n)).collect();
/// assert_eq!(*squares[9], 81);
///
/// let pool = TypedPool::<String>::new(1)?;
/// let mut first = pool.try_alloc("one".into()).unwrap();
/// first.push('!');
/// let refused = pool.try_alloc("two".into()).unwrap_err();
/// drop(first);
/// assert_eq!(*pool.try_alloc(refused).unwrap(), "two");
/// # Ok::<(), blockpool::PoolError>(())
/// ```
///
/// `P` is the [threading policy](Threading), and `B` the [backing](crate::backing). The boxes of a
/// `static` pool have no lifetime to outlive:
///
/// ```
/// use blockpool::{FixedOptions, LockFree, TypedPool};
///
/// static JOBS: TypedPool<[u8; 100], LockFree> =
///     TypedPool::lazy(FixedOptions::of::<[u8; 100]>(64).growing::<2>());
///
/// let job = JOBS.alloc([7; 100]);
/// assert_eq!(std::thread::spawn(move || job[99]).join().unwrap(), 7);
/// ```
///
/// Values never move, and each belongs to its [`TypedBox`]: the pool neither reads nor drops one.
/// Each takes a block at least as large as a pointer, even if its size is zero.
pub struct TypedPool<T, P: Threading = Local, B: Backing = System> {
    /// Invariant: a block fits a `T`, and only boxes free blocks.
    blocks: FixedPool<P, B>,
    /// Owning no `T`, the pool may be borrowed by its values, and is `Send` and `Sync` without them.
    values: PhantomData<fn() -> T>,
}

#[cfg(feature = "std")]
impl<T> TypedPool<T> {
    /// A single-threaded pool with no bound, from the system allocator. It takes about 4 KiB when
    /// it is first used, and doubles whenever it is full.
    ///
    /// With another policy, use [`default`](Self::default).
    pub const fn growing() -> Self {
        Self::lazy(Self::GROWING)
    }

    /// A single-threaded pool for exactly `count` values, from the system allocator. It never grows,
    /// so [`alloc`](Self::alloc) panics when it is full; see [`growing`](Self::growing).
    ///
    /// # Errors
    /// See [`PoolError`].
    pub fn new(count: usize) -> Result<Self, PoolError> {
        Self::new_in(count, System)
    }
}

impl<T, B: Backing> TypedPool<T, Local, B> {
    /// A single-threaded pool for exactly `count` values, from `backing`.
    ///
    /// # Errors
    /// See [`PoolError`].
    pub fn new_in(count: usize, backing: B) -> Result<Self, PoolError> {
        Self::with_options_in(FixedOptions::of::<T>(count), backing)
    }
}

#[cfg(feature = "std")]
impl<T, P: Threading> Default for TypedPool<T, P> {
    /// [`TypedPool::growing`], with any policy.
    fn default() -> Self {
        Self::lazy(Self::GROWING)
    }
}

#[cfg(feature = "std")]
impl<T, P: Threading> TypedPool<T, P> {
    const GROWING: FixedOptions = {
        let block = size_of::<T>().next_multiple_of(size_of::<usize>());
        FixedOptions::of::<T>(4096usize.div_ceil(if block > 0 {
            block
        } else {
            size_of::<usize>()
        }))
        .growing::<2>()
    };

    /// [`with_options_in`](Self::with_options_in) the system allocator.
    ///
    /// # Errors
    /// See [`PoolError`].
    pub fn with_options(options: FixedOptions) -> Result<Self, PoolError> {
        Self::with_options_in(options, System)
    }

    /// [`lazy_in`](Self::lazy_in) the system allocator.
    #[track_caller]
    pub const fn lazy(options: FixedOptions) -> Self {
        Self::lazy_in(options, System)
    }
}

impl<T, P: Threading, B: Backing> TypedPool<T, P, B> {
    /// A pool with any threading policy, from `backing`. Make the options with
    /// [`FixedOptions::of`], or give them a larger layout to pad each value. One that is too small
    /// for a `T` is enlarged.
    ///
    /// # Errors
    /// See [`PoolError`].
    pub fn with_options_in(options: FixedOptions, backing: B) -> Result<Self, PoolError> {
        let blocks = FixedPool::with_options_in(Self::fitted(options)?, backing)?;
        Ok(Self { blocks, values: PhantomData })
    }

    /// A pool that takes no memory until it is used, and so can be a `static`.
    ///
    /// # Panics
    /// See [`FixedPool::lazy_in`].
    #[track_caller]
    pub const fn lazy_in(options: FixedOptions, backing: B) -> Self {
        let options = PoolError::or_panic(Self::fitted(options));
        Self { blocks: FixedPool::lazy_in(options, backing), values: PhantomData }
    }

    const fn fitted(mut options: FixedOptions) -> Result<FixedOptions, PoolError> {
        const fn max(a: usize, b: usize) -> usize {
            if a > b { a } else { b }
        }
        let size = max(max(options.block.size(), size_of::<T>()), 1);
        options.block =
            match Layout::from_size_align(size, max(options.block.align(), align_of::<T>())) {
                Ok(block) => block,
                Err(_) => return Err(PoolError::Overflow),
            };
        Ok(options)
    }

    /// Moves `value` into the pool.
    ///
    /// # Errors
    /// The value itself, if the pool is full and may not grow, or its backing refuses.
    #[inline]
    pub fn try_alloc(&self, value: T) -> Result<TypedBox<'_, T, P, B>, T> {
        let Ok(block) = self.blocks.allocate_block() else { return Err(value) };
        // SAFETY: the block is new, and fits a `T`.
        Ok(unsafe { TypedBox::new(value, block, &self.blocks) })
    }

    /// Moves `value` into the pool.
    ///
    /// # Panics
    /// Where [`try_alloc`](Self::try_alloc) fails.
    #[inline]
    #[track_caller]
    pub fn alloc(&self, value: T) -> TypedBox<'_, T, P, B> {
        let Ok(boxed) = self.try_alloc(value) else { panic!("{Exhausted}") };
        boxed
    }

    /// The number of values that the pool's chunks have room for.
    pub fn capacity(&self) -> usize {
        self.blocks.capacity()
    }

    /// What the pool holds and has done. Each live block is a value.
    pub fn stats(&self) -> Stats {
        self.blocks.stats()
    }

    /// Whether `ptr` points into the pool's memory, allocated or not.
    pub fn owns(&self, ptr: *const u8) -> bool {
        self.blocks.owns(ptr)
    }

    /// Chooses what happens when a free is rejected, which a box's never is.
    pub fn set_on_misuse(&self, action: OnMisuse) {
        self.blocks.set_on_misuse(action);
    }

    /// Succeeds and does nothing: the pool has no fenceposts.
    pub fn check_fenceposts(&self) -> Result<(), Findings> {
        self.blocks.check_fenceposts()
    }

    /// Succeeds and does nothing: the pool does not fill free memory.
    pub fn check_free_space(&self) -> Result<(), Findings> {
        self.blocks.check_free_space()
    }

    /// Checks that no value is in the pool, whether in a box, leaked or forgotten.
    ///
    /// # Errors
    /// One report for them all, with no address.
    pub fn check_leaks(&self) -> Result<(), Findings> {
        self.blocks.check_leaks()
    }

    /// Frees the blocks of all leaked and forgotten values, without dropping them, and keeps the
    /// chunks. No box can be in use:
    ///
    /// ```compile_fail,E0502
    /// let mut pool = blockpool::TypedPool::new(1).unwrap();
    /// let leaked = blockpool::TypedBox::leak(pool.alloc(1));
    /// pool.reset();
    /// *leaked = 2;
    /// ```
    pub fn reset(&mut self) {
        self.blocks.reset();
    }

    /// See [`FixedPool::trim`].
    pub fn trim(&mut self) -> usize {
        self.blocks.trim()
    }
}

impl<T, P: Threading, B: Backing> fmt::Debug for TypedPool<T, P, B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("TypedPool").field(&self.blocks).finish()
    }
}
