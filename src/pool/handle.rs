//! `RcPool` and `ArcPool`.

use alloc::rc::Rc;
use alloc::sync::Arc;
use core::ops::Deref;

use super::classed::{Pool, PoolOptions, SyncPool};
use super::error::PoolError;
use super::owned::OwnedPool;
use crate::pool::backing::Backing;

/// A pointer-sized owner of a [`Pool`], which collections can hold with no lifetime.
///
/// ```
/// use allocator_api2::vec::Vec;
/// use blockpool::RcPool;
///
/// struct Document {
///     pool: RcPool,
///     words: Vec<u32, RcPool>,
/// }
///
/// let pool = RcPool::new();
/// let mut document = Document { words: Vec::new_in(pool.clone()), pool };
/// document.words.push(7);
/// assert_eq!(document.pool.stats().live_blocks, 1);
/// ```
///
/// Clones are the same pool, which is dropped with the last of them. The handle dereferences to the
/// pool, and so has its methods. The pool's own few KiB are in the global allocator's memory.
///
/// `from` takes any other owned pool, the debugging forms included:
///
/// ```
/// use blockpool::{DebugPool, RcPool};
///
/// let pool: RcPool<DebugPool> = RcPool::from(DebugPool::new());
/// assert!(pool.check_leaks().is_ok());
/// ```
///
/// It stays on its thread. [`ArcPool`] does not have to.
///
/// ```compile_fail,E0277
/// let pool = blockpool::RcPool::new();
/// std::thread::spawn(move || pool.trim());
/// ```
#[derive(Debug)]
pub struct RcPool<A = Pool>(Rc<A>);

/// A pointer-sized owner of a [`SyncPool`]: an [`RcPool`] whose collections can move between threads
/// and be held across an `.await`.
///
/// ```
/// use allocator_api2::vec::Vec;
///
/// let pool = blockpool::ArcPool::new();
/// let mut numbers = Vec::new_in(pool.clone());
/// numbers.push(7);
/// std::thread::spawn(move || drop(numbers)).join().unwrap();
/// assert_eq!(pool.stats().live_blocks, 0);
/// ```
///
/// Only a pool that threads can share makes the handle `Send`:
///
/// ```compile_fail,E0277
/// let pool = blockpool::ArcPool::from(blockpool::Pool::new());
/// std::thread::spawn(move || pool.trim());
/// ```
#[derive(Debug)]
pub struct ArcPool<A = SyncPool>(Arc<A>);

macro_rules! handle {
    ($handle:ident, $counted:ident, $pool:ident) => {
        #[cfg(feature = "std")]
        impl $handle {
            /// An empty pool over the system allocator.
            pub fn new() -> Self {
                Self::from($pool::new())
            }

            /// An empty pool over the system allocator, with these options.
            pub fn with_options(options: PoolOptions) -> Self {
                Self::from($pool::with_options(options))
            }
        }

        impl<B: Backing> $handle<$pool<B>> {
            /// An empty pool over `backing`.
            pub fn new_in(backing: B) -> Self {
                Self::from($pool::new_in(backing))
            }

            /// An empty pool over `backing`, with these options.
            pub fn with_options_in(options: PoolOptions, backing: B) -> Self {
                Self::from($pool::with_options_in(options, backing))
            }
        }

        impl<A: OwnedPool> $handle<A> {
            /// Frees every block at once and keeps the chunks, as the pool's own `reset` does.
            ///
            /// # Errors
            /// [`PoolError::Shared`] while the handle has a clone, and then nothing is freed. A
            /// collection that is leaked keeps its clone for good, so let those borrow the handle.
            pub fn reset(&mut self) -> Result<(), PoolError> {
                $counted::get_mut(&mut self.0).map(A::reset).ok_or(PoolError::Shared)
            }
        }

        impl<A> From<A> for $handle<A> {
            fn from(pool: A) -> Self {
                Self($counted::new(pool))
            }
        }

        impl<A: Default> Default for $handle<A> {
            fn default() -> Self {
                Self::from(A::default())
            }
        }

        impl<A> Clone for $handle<A> {
            #[inline]
            fn clone(&self) -> Self {
                Self($counted::clone(&self.0))
            }
        }

        impl<A> Deref for $handle<A> {
            type Target = A;

            #[inline]
            fn deref(&self) -> &A {
                &self.0
            }
        }
    };
}

handle!(RcPool, Rc, Pool);
handle!(ArcPool, Arc, SyncPool);
