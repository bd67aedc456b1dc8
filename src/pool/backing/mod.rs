//! Where an owned pool gets its chunks, and where it sends the requests that it does not pool.
//!
//! | Backing | Memory comes from |
//! |---|---|
//! | [`System`] | the system allocator; the default |
//! | [`Global`] | the program's global allocator, where heap profilers see it |
//! | `&A` | any [`GlobalAlloc`], or a `Pool` or `DebugPool` |
//! | `Allocator02(a)` and its kin | any `Allocator` of that version, such as a `&Bump` or a handle |
//! | [`Buffer`] | one buffer of the caller's, and nowhere else |

mod adapted;
mod buffer;

use core::alloc::{GlobalAlloc, Layout};
use core::ptr::{self, NonNull};

pub(crate) use adapted::Adapted;
#[cfg(feature = "allocator-api2-02")]
pub use adapted::Allocator02;
#[cfg(feature = "allocator-api2-03")]
pub use adapted::Allocator03;
#[cfg(feature = "allocator-api2-04")]
pub use adapted::Allocator04;
#[cfg(feature = "core-allocator")]
pub use adapted::CoreAllocator;
pub use buffer::Buffer;

/// A source of memory for an owned pool. The [module](self) lists them; the trait is sealed.
///
/// A [`GlobalAlloc`] of your own is passed by reference, because that trait does not promise that
/// blocks stay valid when their allocator moves, and pools do move.
///
/// A handle, like any other `Allocator`, needs the wrapper for a version of that trait:
///
/// ```compile_fail,E0277
/// let child = blockpool::Pool::new_in(blockpool::RcPool::new());
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot back a pool as it is",
    label = "not a `blockpool::backing::Backing`",
    note = "wrap a handle such as `RcPool`, or any other `Allocator`, in `blockpool::backing::Allocator02(..)`, \
            or in `Allocator03`, `Allocator04` or `CoreAllocator` for another version of that trait",
    note = "pass a `GlobalAlloc`, a `Pool` or a `DebugPool` by reference, and bytes in a `blockpool::backing::Buffer`"
)]
pub trait Backing: sealed::Source {}

#[diagnostic::do_not_recommend]
impl<T: sealed::Source> Backing for T {}

pub(crate) mod sealed {
    use super::{GlobalAlloc, Layout, NonNull};

    /// # Safety
    /// Memory from `acquire` and from `fallback` stays valid until it is given back, even if `self`
    /// moves. A source with no `fallback` overrides `acquire` and `release`.
    pub unsafe trait Source {
        /// Whether the memory of a pool that is forgotten is sure never to be used for anything else.
        const PERMANENT: bool = false;

        /// Whether it gives more than one chunk.
        const GROWS: bool = true;

        /// The allocator for requests that are not pooled.
        fn fallback(&self) -> Option<&impl GlobalAlloc>;

        /// For a source of a single chunk, the size of that chunk at an alignment.
        fn sole_chunk(&self, _align: usize) -> Option<usize> {
            None
        }

        /// # Safety
        /// The layout's size is not zero.
        unsafe fn acquire(&self, layout: Layout) -> Option<NonNull<u8>> {
            // SAFETY: passed on to the caller.
            NonNull::new(unsafe { self.fallback()?.alloc(layout) })
        }

        /// # Safety
        /// `chunk` came from `acquire` with this layout, and is not used again.
        unsafe fn release(&self, chunk: NonNull<u8>, layout: Layout) {
            if let Some(allocator) = self.fallback() {
                // SAFETY: passed on to the caller.
                unsafe { allocator.dealloc(chunk.as_ptr(), layout) };
            }
        }
    }
}

// SAFETY: the allocator is borrowed, so it neither moves nor drops while the pool lives.
unsafe impl<A: GlobalAlloc> sealed::Source for &A {
    #[inline]
    fn fallback(&self) -> Option<&impl GlobalAlloc> {
        Some(*self)
    }
}

/// The system allocator. Without the `std` feature there is none, and every request fails.
#[derive(Clone, Copy, Debug, Default)]
pub struct System;

// SAFETY: the system allocator's memory does not depend on any value.
unsafe impl sealed::Source for System {
    const PERMANENT: bool = true;

    #[inline]
    fn fallback(&self) -> Option<&impl GlobalAlloc> {
        #[cfg(feature = "std")]
        return Some(&crate::memory::os::SystemAllocator);
        #[cfg(not(feature = "std"))]
        None::<&NoAllocator>
    }
}

/// The program's global allocator. It is a [`Backing`] with the `alloc` feature.
///
/// Use it to let a heap profiler see a pool. A pool that is itself the global allocator must not.
#[derive(Clone, Copy, Debug, Default)]
pub struct Global;

// SAFETY: the global allocator's memory does not depend on any value.
#[cfg(feature = "alloc")]
unsafe impl sealed::Source for Global {
    const PERMANENT: bool = true;

    #[inline]
    fn fallback(&self) -> Option<&impl GlobalAlloc> {
        Some(&Registered)
    }
}

/// Whichever allocator is the `#[global_allocator]`.
#[cfg(feature = "alloc")]
struct Registered;

// SAFETY: each method forwards to the function with the same contract.
#[cfg(feature = "alloc")]
unsafe impl GlobalAlloc for Registered {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the same contract.
        unsafe { alloc::alloc::alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the same contract.
        unsafe { alloc::alloc::alloc_zeroed(layout) }
    }

    unsafe fn dealloc(&self, ptr: *mut u8, layout: Layout) {
        // SAFETY: the same contract.
        unsafe { alloc::alloc::dealloc(ptr, layout) }
    }

    unsafe fn realloc(&self, ptr: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: the same contract.
        unsafe { alloc::alloc::realloc(ptr, layout, new_size) }
    }
}

enum NoAllocator {}

// SAFETY: the type has no values.
unsafe impl GlobalAlloc for NoAllocator {
    unsafe fn alloc(&self, _: Layout) -> *mut u8 {
        ptr::null_mut()
    }

    unsafe fn dealloc(&self, _: *mut u8, _: Layout) {}
}
