//! `GlobalAlloc`.

use core::alloc::{GlobalAlloc, Layout};
use core::ptr::{self, NonNull};

use crate::memory::backing::Backing;
use crate::route::{Interface, RawAlloc, Zeroing};

const VIA: Interface = Interface::GlobalAlloc;

#[inline(always)]
fn or_null(memory: Option<NonNull<[u8]>>) -> *mut u8 {
    memory.map_or(ptr::null_mut(), |memory| memory.cast().as_ptr())
}

macro_rules! impl_global_alloc {
    ([$($generics:tt)*] $allocator:ty) => {
        // SAFETY: `RawAlloc` promises all that `GlobalAlloc` does, and asks no more of its callers.
        unsafe impl<$($generics)*> GlobalAlloc for $allocator {
            #[inline]
            unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
                // SAFETY: passed on to the caller.
                or_null(unsafe { self.allocate(layout, Zeroing::Uninitialised, VIA) })
            }

            #[inline]
            unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
                // SAFETY: passed on to the caller.
                or_null(unsafe { self.allocate(layout, Zeroing::Zeroed, VIA) })
            }

            #[inline]
            unsafe fn dealloc(&self, ptr: *mut u8, layout: Layout) {
                // SAFETY: passed on to the caller.
                unsafe { self.deallocate(ptr, layout, VIA) }
            }

            #[inline]
            unsafe fn realloc(&self, ptr: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
                if new_size > isize::MAX as usize - (layout.align() - 1) {
                    return ptr::null_mut();
                }
                // SAFETY: the padded size fits an `isize`. The rest is passed on to the caller.
                or_null(unsafe {
                    let new = Layout::from_size_align_unchecked(new_size, layout.align());
                    self.reallocate(ptr, layout, new, VIA)
                })
            }
        }
    };
}

impl_global_alloc!([B: Backing] crate::pool::SyncPool<B>);
#[cfg(feature = "std")]
impl_global_alloc!([] crate::heap::PoolAlloc);
#[cfg(feature = "std")]
impl_global_alloc!([] crate::debug::DebugAlloc);
#[cfg(feature = "std")]
impl_global_alloc!([B: Backing] crate::debug::DebugSyncPool<B>);
