//! The `Allocator` traits, which are distinct types with one contract.
//!
//! A request of size zero uses no block: callers free such pointers without ever allocating them,
//! and do not always free those that they did.

use core::alloc::Layout;
use core::ptr::NonNull;

use crate::pool::Exclusion;
use crate::pool::backing::Backing;
use crate::pool::{ClassedPool, FixedPool, Threading};
use crate::route::{Interface, RawAlloc, Zeroing};

const VIA: Interface = Interface::Allocator;

#[inline(always)]
fn allocate(raw: &impl RawAlloc, layout: Layout, zeroing: Zeroing) -> Option<NonNull<[u8]>> {
    if layout.size() == 0 {
        let dangling = NonNull::new(core::ptr::without_provenance_mut(layout.align()))?;
        return Some(NonNull::slice_from_raw_parts(dangling, 0));
    }
    // SAFETY: the size is not zero.
    unsafe { raw.allocate(layout, zeroing, VIA) }
}

/// # Safety
/// As for `Allocator::deallocate`.
#[inline(always)]
unsafe fn deallocate(raw: &impl RawAlloc, ptr: NonNull<u8>, layout: Layout) {
    if layout.size() != 0 {
        // SAFETY: passed on to the caller.
        unsafe { raw.deallocate(ptr.as_ptr(), layout, VIA) };
    }
}

/// # Safety
/// As for `Allocator::grow`, or for `shrink` without zeroing.
#[inline(always)]
unsafe fn resize(
    raw: &impl RawAlloc,
    ptr: NonNull<u8>,
    old: Layout,
    new: Layout,
    zeroing: Zeroing,
) -> Option<NonNull<[u8]>> {
    // SAFETY: the caller's promise. A block that grew is at least as long as the old size.
    unsafe {
        if old.size() == 0 || new.size() == 0 {
            return allocate(raw, new, zeroing).inspect(|_| deallocate(raw, ptr, old));
        }
        raw.reallocate(ptr.as_ptr(), old, new, VIA)
            .inspect(|&memory| zeroing.apply(memory, old.size()))
    }
}

#[cfg(feature = "alloc")]
macro_rules! impl_for_handle {
    ($api:ident, $handle:ident) => {
        // SAFETY: all clones are one pool, which is neither dropped nor reset while two exist.
        unsafe impl<A: $api::alloc::Allocator> $api::alloc::Allocator for crate::pool::$handle<A> {
            impl_for_handle!($api, fn allocate);
            impl_for_handle!($api, fn allocate_zeroed);

            #[inline]
            unsafe fn deallocate(&self, ptr: NonNull<u8>, layout: Layout) {
                // SAFETY: passed on to the caller.
                unsafe { A::deallocate(self, ptr, layout) }
            }

            impl_for_handle!($api, unsafe fn grow);
            impl_for_handle!($api, unsafe fn grow_zeroed);
            impl_for_handle!($api, unsafe fn shrink);
        }
    };
    ($api:ident, fn $allocate:ident) => {
        #[inline]
        fn $allocate(&self, layout: Layout) -> Result<NonNull<[u8]>, $api::alloc::AllocError> {
            A::$allocate(self, layout)
        }
    };
    ($api:ident, unsafe fn $resize:ident) => {
        #[inline]
        unsafe fn $resize(
            &self,
            ptr: NonNull<u8>,
            old: Layout,
            new: Layout,
        ) -> Result<NonNull<[u8]>, $api::alloc::AllocError> {
            // SAFETY: passed on to the caller.
            unsafe { A::$resize(self, ptr, old, new) }
        }
    };
}

macro_rules! impl_allocator {
    ($api:ident) => {
        impl_allocator!($api, direct, #[inline] [P: Threading, B: Backing] FixedPool<P, B>);
        impl_allocator!($api, direct, #[inline] [P: Exclusion, B: Backing] ClassedPool<P, B>);
        // These use thread-locals, whose addresses an inlined caller might keep across a switch of
        // coroutines.
        #[cfg(feature = "std")]
        impl_allocator!($api, profiled, #[inline(never)] [] crate::heap::PoolAlloc);
        #[cfg(feature = "std")]
        impl_allocator!($api, profiled, #[inline(never)] [A: crate::debug::Inner] crate::debug::Debugging<A>);
        #[cfg(feature = "alloc")]
        impl_for_handle!($api, RcPool);
        #[cfg(feature = "alloc")]
        impl_for_handle!($api, ArcPool);
    };
    ($api:ident, $front:ident, #[$inline:meta] [$($generics:tt)*] $allocator:ty) => {
        // SAFETY: `RawAlloc` promises all that `Allocator` does, and every copy of the one allocator
        // that is `Clone` is the same heap.
        unsafe impl<$($generics)*> $api::alloc::Allocator for $allocator {
            #[$inline]
            fn allocate(&self, layout: Layout) -> Result<NonNull<[u8]>, $api::alloc::AllocError> {
                allocate(super::$front(self), layout, Zeroing::Uninitialised).ok_or($api::alloc::AllocError)
            }

            #[$inline]
            fn allocate_zeroed(
                &self,
                layout: Layout,
            ) -> Result<NonNull<[u8]>, $api::alloc::AllocError> {
                allocate(super::$front(self), layout, Zeroing::Zeroed).ok_or($api::alloc::AllocError)
            }

            #[$inline]
            unsafe fn deallocate(&self, ptr: NonNull<u8>, layout: Layout) {
                // SAFETY: passed on to the caller.
                unsafe { deallocate(super::$front(self), ptr, layout) }
            }

            impl_allocator!($api, $front, #[$inline] fn grow, Uninitialised);
            impl_allocator!($api, $front, #[$inline] fn grow_zeroed, Zeroed);
            impl_allocator!($api, $front, #[$inline] fn shrink, Uninitialised);
        }
    };
    ($api:ident, $front:ident, #[$inline:meta] fn $resize:ident, $zeroing:ident) => {
        #[$inline]
        unsafe fn $resize(
            &self,
            ptr: NonNull<u8>,
            old: Layout,
            new: Layout,
        ) -> Result<NonNull<[u8]>, $api::alloc::AllocError> {
            // SAFETY: passed on to the caller.
            unsafe { resize(super::$front(self), ptr, old, new, Zeroing::$zeroing) }.ok_or($api::alloc::AllocError)
        }
    };
}

#[cfg(feature = "allocator-api2-02")]
impl_allocator!(allocator_api2_02);
#[cfg(feature = "allocator-api2-03")]
impl_allocator!(allocator_api2_03);
#[cfg(feature = "allocator-api2-04")]
impl_allocator!(allocator_api2);
#[cfg(feature = "core-allocator")]
impl_allocator!(core);
