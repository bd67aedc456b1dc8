//! `Inspect`, over each allocator's own methods.

use crate::pool::Exclusion;
use crate::pool::backing::Backing;
use crate::pool::{ClassedPool, FixedPool, Threading, TypedPool};
use crate::report::{Findings, OnMisuse, Stats};

/// The methods that all of this crate's allocators share, for code that is generic over them. The
/// trait is sealed. Each type also has them as its own, so other code need not import it.
///
/// ```
/// use allocator_api2::{alloc::Allocator, boxed::Box};
/// use blockpool::{DebugPool, Inspect, Pool, RcPool};
///
/// fn exercise(pool: impl Allocator + Inspect) {
///     let boxed = Box::new_in(7, &pool);
///     assert_eq!(pool.stats().live_blocks, 1);
///     drop(boxed);
///     pool.check_leaks().unwrap();
/// }
///
/// exercise(&Pool::new());
/// exercise(DebugPool::new());
/// exercise(RcPool::new());
/// ```
pub trait Inspect: Sealed {
    /// What the allocator holds and has done.
    fn stats(&self) -> Stats;

    /// Whether `ptr` points into the pool's memory, allocated or not.
    fn owns(&self, ptr: *const u8) -> bool;

    /// Chooses what happens on a finding.
    fn set_on_misuse(&self, action: OnMisuse);

    /// Checks the fenceposts of every live block.
    ///
    /// # Errors
    /// One report for each damaged block. A plain form has no fenceposts, and always succeeds.
    fn check_fenceposts(&self) -> Result<(), Findings>;

    /// Checks that no freed block has been written to.
    ///
    /// # Errors
    /// One report for each damaged block. A plain form cannot tell, and always succeeds.
    fn check_free_space(&self) -> Result<(), Findings>;

    /// Checks that no block is live.
    ///
    /// # Errors
    /// One report for each live block, or from a plain form one for them all.
    fn check_leaks(&self) -> Result<(), Findings>;
}

pub trait Sealed {}

/// `$owner` has the methods: the type itself, or what it dereferences to.
macro_rules! impl_inspect {
    ([$($generics:tt)*] $allocator:ty, $owner:ident) => {
        impl<$($generics)*> Sealed for $allocator {}

        impl<$($generics)*> Inspect for $allocator {
            fn stats(&self) -> Stats {
                $owner::stats(self)
            }

            fn owns(&self, ptr: *const u8) -> bool {
                $owner::owns(self, ptr)
            }

            fn set_on_misuse(&self, action: OnMisuse) {
                $owner::set_on_misuse(self, action);
            }

            fn check_fenceposts(&self) -> Result<(), Findings> {
                $owner::check_fenceposts(self)
            }

            fn check_free_space(&self) -> Result<(), Findings> {
                $owner::check_free_space(self)
            }

            fn check_leaks(&self) -> Result<(), Findings> {
                $owner::check_leaks(self)
            }
        }
    };
}

impl_inspect!([P: Threading, B: Backing] FixedPool<P, B>, Self);
impl_inspect!([T, P: Threading, B: Backing] TypedPool<T, P, B>, Self);
impl_inspect!([P: Exclusion, B: Backing] ClassedPool<P, B>, Self);
#[cfg(feature = "std")]
impl_inspect!([] crate::heap::PoolAlloc, Self);
#[cfg(feature = "std")]
impl_inspect!([A: crate::debug::Inner] crate::debug::Debugging<A>, Self);
#[cfg(feature = "alloc")]
impl_inspect!([A: Inspect] crate::pool::RcPool<A>, A);
#[cfg(feature = "alloc")]
impl_inspect!([A: Inspect] crate::pool::ArcPool<A>, A);
impl_inspect!([A: Inspect + ?Sized] &A, A);
