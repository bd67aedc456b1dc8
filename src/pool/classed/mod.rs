//! `Pool` and `SyncPool`.

mod cache;
mod classes;
mod growth;
mod options;
mod routing;
mod shard;
mod sizing;
mod values;

use core::fmt;
use core::sync::atomic::AtomicUsize;

pub use options::PoolOptions;
use shard::Shard;
#[cfg(feature = "std")]
pub(crate) use values::value_methods;

use super::recording::Recording;
use crate::memory::Limit;
use crate::pool::backing::{Backing, System};
use crate::pool::exclusion::{Exclusion, Guarded, Local, Locked};
use crate::report::{Ledger, OnMisuse};
use crate::route::{Accounts, Pooled, inspection_methods};

/// A size-classed pool for one thread at a time. [`ClassedPool`] has its methods.
///
/// ```
/// use allocator_api2::vec::Vec;
///
/// let pool = blockpool::Pool::new();
/// let mut numbers = Vec::new_in(&pool);
/// numbers.extend(0..100u32);
/// assert_eq!(pool.stats().live_blocks, 1);
/// ```
///
/// A collection cannot outlive its pool:
///
/// ```compile_fail,E0597
/// let numbers: allocator_api2::vec::Vec<u32, _> = {
///     let pool = blockpool::Pool::new();
///     allocator_api2::vec::Vec::new_in(&pool)
/// };
/// ```
///
/// The pool can move to another thread, but cannot be shared with one:
///
/// ```compile_fail,E0277
/// let pool = blockpool::Pool::new();
/// std::thread::scope(|scope| {
///     scope.spawn(|| pool.trim());
/// });
/// ```
pub type Pool<B = System> = ClassedPool<Local, B>;

/// A size-classed pool that threads share behind one lock. [`ClassedPool`] has its methods.
///
/// It is also a `GlobalAlloc`, meant for targets without std: see
/// [`Buffer`](crate::backing::Buffer). The lock does not mask interrupts and is not held across
/// `fork`.
pub type SyncPool<B = System> = ClassedPool<Locked, B>;

/// A pool of blocks in many sizes: a [`Pool`] or a [`SyncPool`].
///
/// It takes no memory until it is used. Requests of up to 1 MiB, aligned to at most 4 KiB, are
/// pooled; less in a pool that its options keep small. Others go to the [backing](crate::backing),
/// as do pointers from outside the pool. Over a buffer, whatever fits is pooled.
///
/// Give collections a reference to the pool, or a handle such as `RcPool`. A pool that is passed by
/// value makes its collection several KiB large, and is dropped by `Box::into_raw`, whose pointer
/// then dangles at once.
///
/// Dropping the pool releases every chunk, and with them any pooled block that was leaked. A leaked
/// block that was forwarded stays allocated, unless it is from [`alloc_value`](Self::alloc_value) or
/// its kin.
pub struct ClassedPool<P: Exclusion, B: Backing> {
    shard: Guarded<P, Shard>,
    options: PoolOptions,
    /// It is charged with the chunks and the forwarded blocks.
    limit: Limit,
    /// How many threads are asking the backing for a chunk, which they do without the lock.
    growers: AtomicUsize,
    ledger: Ledger,
    backing: Recording<B>,
}

#[cfg(feature = "std")]
impl<P: Exclusion> ClassedPool<P, System> {
    /// An empty pool over the system allocator.
    pub const fn new() -> Self {
        Self::new_in(System)
    }

    /// An empty pool over the system allocator, with these options.
    pub const fn with_options(options: PoolOptions) -> Self {
        Self::with_options_in(options, System)
    }
}

#[cfg(feature = "std")]
impl<P: Exclusion> Default for ClassedPool<P, System> {
    fn default() -> Self {
        Self::new()
    }
}

impl<P: Exclusion, B: Backing> ClassedPool<P, B> {
    /// An empty pool over `backing`.
    pub const fn new_in(backing: B) -> Self {
        Self::with_options_in(PoolOptions::new(), backing)
    }

    /// An empty pool over `backing`, with these options.
    #[inline]
    pub const fn with_options_in(options: PoolOptions, backing: B) -> Self {
        Self {
            shard: const { Guarded::new(Shard::new()) },
            options,
            limit: Limit::new(options.limit),
            growers: AtomicUsize::new(0),
            ledger: Ledger::new(OnMisuse::Count),
            backing: Recording::new(backing),
        }
    }

    inspection_methods!();

    /// Checks the whole pool.
    #[cfg(feature = "__testing")]
    #[doc(hidden)]
    pub fn audit(&self) -> crate::span::audit::Verdict {
        self.shard.with(Shard::audit)
    }
}

impl<P: Exclusion, B: Backing> fmt::Debug for ClassedPool<P, B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClassedPool").field("options", &self.options).finish_non_exhaustive()
    }
}
