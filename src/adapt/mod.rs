//! Adapters: `GlobalAlloc` and each `Allocator` trait over `RawAlloc`, and `Inspect`.

#[cfg(any(
    feature = "allocator-api2-02",
    feature = "allocator-api2-03",
    feature = "allocator-api2-04",
    feature = "core-allocator"
))]
mod allocator;
mod global_alloc;
mod inspect;

pub use inspect::Inspect;

// Each impl names one of these, to turn the allocator into what the program's calls go to.
use core::convert::identity as direct;
#[cfg(all(feature = "std", not(feature = "profile")))]
use core::convert::identity as profiled;

#[cfg(feature = "profile")]
use crate::heap::profiled;

#[inline(always)]
fn adapted<A>(wrapper: &crate::pool::backing::Adapted<A>) -> &A {
    &wrapper.0
}
