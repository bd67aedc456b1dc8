//! `GlobalAlloc`.

use core::alloc::{GlobalAlloc, Layout};
use core::ptr::{self, NonNull};

use crate::pool::backing::sealed::Source;
use crate::pool::backing::{Adapted, Backing};
use crate::route::{Interface, RawAlloc, Zeroing};

const VIA: Interface = Interface::GlobalAlloc;

#[inline(always)]
fn or_null(memory: Option<NonNull<[u8]>>) -> *mut u8 {
    memory.map_or(ptr::null_mut(), |memory| memory.cast().as_ptr())
}

// These four are never inlined. The compiler takes a thread-local's address to be the same for a
// whole function, but a stackful coroutine may be resumed on another thread between two calls. The
// arguments are in the order of `__rust_alloc` and its kin, which then need only jump here.
// The allocator comes as a closure, which for the heap is no argument at all.

/// # Safety
/// As for `GlobalAlloc::alloc`, with the parts of a layout.
#[inline(never)]
unsafe fn alloc<'a, const ZEROED: bool, A: RawAlloc + 'a>(
    size: usize,
    align: usize,
    raw: impl FnOnce() -> &'a A,
) -> *mut u8 {
    let zeroing = if ZEROED { Zeroing::Zeroed } else { Zeroing::Uninitialised };
    // SAFETY: passed on to the caller.
    or_null(unsafe { raw().allocate(Layout::from_size_align_unchecked(size, align), zeroing, VIA) })
}

/// # Safety
/// As for `GlobalAlloc::dealloc`, with the parts of a layout.
#[inline(never)]
unsafe fn dealloc<'a, A: RawAlloc + 'a>(
    ptr: *mut u8,
    size: usize,
    align: usize,
    raw: impl FnOnce() -> &'a A,
) {
    // SAFETY: passed on to the caller.
    unsafe { raw().deallocate(ptr, Layout::from_size_align_unchecked(size, align), VIA) }
}

/// # Safety
/// As for `GlobalAlloc::realloc`, with the parts of a layout.
#[inline(never)]
unsafe fn realloc<'a, A: RawAlloc + 'a>(
    ptr: *mut u8,
    size: usize,
    align: usize,
    new_size: usize,
    raw: impl FnOnce() -> &'a A,
) -> *mut u8 {
    if new_size > isize::MAX as usize - (align - 1) {
        return ptr::null_mut();
    }
    // SAFETY: the padded size fits an `isize`. The rest is passed on to the caller.
    or_null(unsafe {
        let [old, new] =
            [size, new_size].map(|size| Layout::from_size_align_unchecked(size, align));
        raw().reallocate(ptr, old, new, VIA)
    })
}

macro_rules! impl_global_alloc {
    ([$($generics:tt)*] $allocator:ty, $front:ident) => {
        impl_global_alloc!([$($generics)*] $allocator, |this| super::$front(this));
    };
    ([$($generics:tt)*] $allocator:ty, |$this:ident| $raw:expr) => {
        // SAFETY: `RawAlloc` promises all that `GlobalAlloc` does, and asks no more of its callers.
        unsafe impl<$($generics)*> GlobalAlloc for $allocator {
            #[inline]
            unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
                let $this = self;
                // SAFETY: passed on to the caller.
                unsafe { alloc::<false, _>(layout.size(), layout.align(), move || $raw) }
            }

            #[inline]
            unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
                let $this = self;
                // SAFETY: passed on to the caller.
                unsafe { alloc::<true, _>(layout.size(), layout.align(), move || $raw) }
            }

            #[inline]
            unsafe fn dealloc(&self, ptr: *mut u8, layout: Layout) {
                let $this = self;
                // SAFETY: passed on to the caller.
                unsafe { dealloc(ptr, layout.size(), layout.align(), move || $raw) }
            }

            #[inline]
            unsafe fn realloc(&self, ptr: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
                let $this = self;
                // SAFETY: passed on to the caller.
                unsafe { realloc(ptr, layout.size(), layout.align(), new_size, move || $raw) }
            }
        }
    };
}

impl_global_alloc!([B: Backing] crate::pool::SyncPool<B>, direct);
#[cfg(feature = "std")]
impl_global_alloc!([] crate::heap::PoolAlloc, |_same| super::profiled(&crate::heap::PoolAlloc));
#[cfg(feature = "std")]
impl_global_alloc!([] crate::debug::DebugAlloc, profiled);
#[cfg(feature = "std")]
impl_global_alloc!([B: Backing] crate::debug::DebugSyncPool<B>, direct);

/// The single-threaded pools are no `GlobalAlloc`, but back other pools just as the shared ones do.
macro_rules! impl_backing {
    ($pool:ty) => {
        impl_global_alloc!([B: Backing] Adapted<$pool>, adapted);

        // SAFETY: the pool is borrowed, so it is neither reset nor dropped while the other lives.
        unsafe impl<B: Backing> Source for &$pool {
            #[inline]
            fn fallback(&self) -> Option<&impl GlobalAlloc> {
                Some(Adapted::from_ref(*self))
            }
        }
    };
}

impl_backing!(crate::pool::Pool<B>);
#[cfg(feature = "std")]
impl_backing!(crate::debug::DebugPool<B>);
