//! Where an owned pool gets its chunks, and where it sends the requests that it does not pool.
//!
//! | Backing | Memory comes from |
//! |---|---|
//! | [`System`] | the system allocator; the default |
//! | [`Global`] | the program's global allocator, where heap profilers see it |
//! | `&A` | any [`GlobalAlloc`] |
//! | [`Buffer`] | one buffer of the caller's, and nowhere else |

use core::alloc::{GlobalAlloc, Layout};
use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicBool, Ordering};

/// A source of memory for an owned pool. The [module](self) lists them; the trait is sealed.
///
/// An allocator of your own is passed by reference, because [`GlobalAlloc`] does not promise that
/// blocks stay valid when their allocator moves, and pools do move.
pub trait Backing: sealed::Source {}

impl<T: sealed::Source> Backing for T {}

pub(crate) mod sealed {
    use super::{GlobalAlloc, Layout, NonNull};

    /// # Safety
    /// Memory from `acquire` and from `fallback` stays valid until it is given back, even if `self`
    /// moves. A source with no `fallback` overrides `acquire` and `release`.
    pub unsafe trait Source {
        /// Whether the memory of a pool that is forgotten is sure never to be used for anything else.
        const PERMANENT: bool = false;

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
        return Some(&super::os::SystemAllocator);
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

/// A buffer of the caller's, which becomes the pool's only chunk.
///
/// There is no fallback: a request that the pool cannot serve fails, and freeing a foreign pointer
/// is rejected.
///
/// ```
/// use core::mem::MaybeUninit;
/// use blockpool::{SyncPool, backing::Buffer};
///
/// static mut MEMORY: [MaybeUninit<u8>; 64 << 10] = [MaybeUninit::uninit(); 64 << 10];
///
/// #[global_allocator]
/// static GLOBAL: SyncPool<Buffer> =
///     // SAFETY: nothing else uses `MEMORY`.
///     SyncPool::new_in(Buffer::new(unsafe { &mut *&raw mut MEMORY }));
///
/// fn main() {
///     let squares: Vec<u32> = (0..1000).map(|n| n * n).collect();
///     assert!(GLOBAL.owns(squares.as_ptr().cast()));
/// }
/// ```
#[derive(Debug)]
pub struct Buffer<'a> {
    /// Invariant: valid for `len` bytes, and borrowed exclusively for `'a`.
    start: NonNull<u8>,
    len: usize,
    lent: AtomicBool,
    borrow: PhantomData<&'a mut [MaybeUninit<u8>]>,
}

// SAFETY: it stands for a `&mut` to bytes.
unsafe impl Send for Buffer<'_> {}
// SAFETY: the flag gives the memory to one caller at a time.
unsafe impl Sync for Buffer<'_> {}

impl<'a> Buffer<'a> {
    /// Borrows `memory` for as long as the pool lives.
    pub const fn new(memory: &'a mut [MaybeUninit<u8>]) -> Self {
        Self {
            len: memory.len(),
            start: NonNull::from_mut(memory).cast(),
            lent: AtomicBool::new(false),
            borrow: PhantomData,
        }
    }

    fn padding(&self, align: usize) -> usize {
        self.start.addr().get().wrapping_neg() & (align.wrapping_sub(1))
    }
}

// SAFETY: the memory is borrowed from elsewhere, and lent to one chunk at a time.
unsafe impl sealed::Source for Buffer<'_> {
    fn fallback(&self) -> Option<&impl GlobalAlloc> {
        None::<&NoAllocator>
    }

    fn sole_chunk(&self, align: usize) -> Option<usize> {
        Some(self.len.saturating_sub(self.padding(align)))
    }

    unsafe fn acquire(&self, layout: Layout) -> Option<NonNull<u8>> {
        if layout.size() > self.sole_chunk(layout.align())?
            || self.lent.swap(true, Ordering::Acquire)
        {
            return None;
        }
        // SAFETY: the size is not zero and fits after the padding, which is therefore in bounds.
        Some(unsafe { self.start.add(self.padding(layout.align())) })
    }

    unsafe fn release(&self, _chunk: NonNull<u8>, _layout: Layout) {
        self.lent.store(false, Ordering::Release);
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
