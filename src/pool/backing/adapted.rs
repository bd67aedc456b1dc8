//! Backings whose own interface is not `GlobalAlloc`.

/// Gives `A` the `GlobalAlloc` that a pool asks of its fallback, without making that public.
#[repr(transparent)]
pub(crate) struct Adapted<A>(pub(crate) A);

impl<A> Adapted<A> {
    #[inline]
    pub(crate) fn from_ref(allocator: &A) -> &Self {
        // SAFETY: the struct is transparent.
        unsafe { &*core::ptr::from_ref(allocator).cast() }
    }
}

/// Being `extern "C"` turns a panic into an abort.
#[allow(dead_code, reason = "each version is optional")]
extern "C" fn without_unwinding<R>(call: impl FnOnce() -> R) -> R {
    call()
}

/// The versions of `Allocator` are distinct traits, and a type may have several, so each version
/// has a wrapper of its own.
#[allow(unused_macros, reason = "each version is optional")]
macro_rules! allocator_backing {
    ($(#[$doc:meta])* $name:ident, $api:ident) => {
        $(#[$doc])*
        ///
        /// An allocator may not unwind into a pool, so if it panics the process aborts.
        #[derive(Clone, Copy, Debug, Default)]
        pub struct $name<A>(pub A);

        const _: () = {
            use core::alloc::{GlobalAlloc, Layout};
            use core::ptr::{self, NonNull};

            use $api::alloc::{AllocError, Allocator};

            fn start_of(request: impl FnOnce() -> Result<NonNull<[u8]>, AllocError>) -> *mut u8 {
                without_unwinding(request).map_or(ptr::null_mut(), |memory| memory.cast().as_ptr())
            }

            // SAFETY: an `Allocator`'s blocks stay valid when it moves.
            unsafe impl<A: Allocator> super::sealed::Source for $name<A> {
                #[inline]
                fn fallback(&self) -> Option<&impl GlobalAlloc> {
                    Some(Adapted::from_ref(self))
                }
            }

            // SAFETY: each method forwards to one that promises as much, and none unwinds.
            unsafe impl<A: Allocator> GlobalAlloc for Adapted<$name<A>> {
                unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
                    start_of(|| self.0.0.allocate(layout))
                }

                unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
                    start_of(|| self.0.0.allocate_zeroed(layout))
                }

                unsafe fn dealloc(&self, ptr: *mut u8, layout: Layout) {
                    // SAFETY: the caller gives up a live block of this layout.
                    without_unwinding(|| unsafe {
                        self.0.0.deallocate(NonNull::new_unchecked(ptr), layout);
                    });
                }

                unsafe fn realloc(&self, ptr: *mut u8, old: Layout, size: usize) -> *mut u8 {
                    // SAFETY: the block is live, and the caller vouches for the new size.
                    start_of(|| unsafe {
                        let block = NonNull::new_unchecked(ptr);
                        let new = Layout::from_size_align_unchecked(size, old.align());
                        if size < old.size() {
                            self.0.0.shrink(block, old, new)
                        } else {
                            self.0.0.grow(block, old, new)
                        }
                    })
                }
            }
        };
    };
}

#[cfg(feature = "allocator-api2-02")]
allocator_backing! {
    /// Any `Allocator` of allocator-api2 0.2 as a backing. That is the version which bumpalo has.
    ///
    /// ```
    /// use blockpool::{Pool, RcPool, backing::Allocator02};
    ///
    /// let parent = RcPool::new();
    /// let child = Pool::new_in(Allocator02(parent.clone()));
    /// let mut squares = hashbrown::HashMap::new_in(&child);
    /// squares.insert(3, 9);
    /// assert_eq!(parent.stats().live_blocks, child.stats().chunks);
    /// ```
    Allocator02, allocator_api2_02
}

#[cfg(feature = "allocator-api2-03")]
allocator_backing! {
    /// Any `Allocator` of allocator-api2 0.3 as a backing.
    Allocator03, allocator_api2_03
}

#[cfg(feature = "allocator-api2-04")]
allocator_backing! {
    /// Any `Allocator` of allocator-api2 0.4 as a backing.
    Allocator04, allocator_api2
}

#[cfg(feature = "core-allocator")]
allocator_backing! {
    /// Any [`core::alloc::Allocator`] as a backing.
    CoreAllocator, core
}
