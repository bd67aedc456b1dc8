//! The backing that is one buffer.

use core::alloc::{GlobalAlloc, Layout};
use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicUsize, Ordering};

use super::{NoAllocator, sealed};
use crate::block::annotate;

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
    /// Invariant: valid for its length, and borrowed exclusively for `'a`.
    start: NonNull<u8>,
    /// The length, and `LENT` while a chunk has the memory.
    len: AtomicUsize,
    borrow: PhantomData<&'a mut [MaybeUninit<u8>]>,
}

/// No slice is so long as to have this bit in its length.
const LENT: usize = 1 << (usize::BITS - 1);

// SAFETY: it stands for a `&mut` to bytes.
unsafe impl Send for Buffer<'_> {}
// SAFETY: the flag gives the memory to one caller at a time.
unsafe impl Sync for Buffer<'_> {}

impl<'a> Buffer<'a> {
    /// Borrows `memory` for as long as the pool lives.
    pub const fn new(memory: &'a mut [MaybeUninit<u8>]) -> Self {
        Self {
            len: AtomicUsize::new(memory.len()),
            start: NonNull::from_mut(memory).cast(),
            borrow: PhantomData,
        }
    }

    fn padding(&self, align: usize) -> usize {
        self.start.addr().get().wrapping_neg() & (align.wrapping_sub(1))
    }
}

// A pool leaves uninitialised bytes behind, such as a value's padding, which the owner of a `[u8]`
// must never see. A destructor could not be trusted to clear them, since pools can be forgotten.
impl Buffer<'static> {
    /// Takes initialised bytes for good.
    pub const fn from_static(bytes: &'static mut [u8]) -> Self {
        // SAFETY: the borrow never ends, so nothing sees them as initialised again.
        Self::new(unsafe { &mut *(ptr::from_mut(bytes) as *mut [MaybeUninit<u8>]) })
    }

    /// Lends initialised bytes to `work`, and fills them with zeros when it returns or panics.
    ///
    /// ```
    /// use allocator_api2::boxed::Box;
    /// use blockpool::{Pool, backing::Buffer};
    ///
    /// let mut bytes = [1u8; 16 << 10];
    /// let sum = Buffer::scope(&mut bytes, |buffer| {
    ///     let pool = Pool::new_in(buffer);
    ///     *Box::new_in(3, &pool) + *Box::new_in(4, &pool)
    /// });
    /// assert_eq!((sum, bytes), (7, [0; 16 << 10]));
    /// ```
    ///
    /// The buffer cannot leave the closure:
    ///
    /// ```compile_fail
    /// let mut bytes = [0u8; 100];
    /// blockpool::backing::Buffer::scope(&mut bytes, |buffer| buffer);
    /// ```
    pub fn scope<R>(bytes: &mut [u8], work: impl FnOnce(Buffer<'_>) -> R) -> R {
        struct ZeroOnExit<'a>(&'a mut [MaybeUninit<u8>]);

        impl Drop for ZeroOnExit<'_> {
            fn drop(&mut self) {
                // A pool that was forgotten has left its free blocks hidden from the checkers.
                annotate::expose(NonNull::from_mut(self.0).cast(), self.0.len());
                self.0.fill(MaybeUninit::new(0));
            }
        }

        // SAFETY: the guard initialises every byte before the borrow ends.
        let guard = ZeroOnExit(unsafe { &mut *(ptr::from_mut(bytes) as *mut [MaybeUninit<u8>]) });
        work(Buffer::new(guard.0))
    }
}

// SAFETY: the memory is borrowed from elsewhere, and lent to one chunk at a time.
unsafe impl sealed::Source for Buffer<'_> {
    const GROWS: bool = false;

    fn fallback(&self) -> Option<&impl GlobalAlloc> {
        None::<&NoAllocator>
    }

    fn sole_chunk(&self, align: usize) -> Option<usize> {
        Some((self.len.load(Ordering::Relaxed) & !LENT).saturating_sub(self.padding(align)))
    }

    unsafe fn acquire(&self, layout: Layout) -> Option<NonNull<u8>> {
        if layout.size() > self.sole_chunk(layout.align())?
            || self.len.fetch_or(LENT, Ordering::Acquire) & LENT != 0
        {
            return None;
        }
        // SAFETY: the size is not zero and fits after the padding, which is therefore in bounds.
        Some(unsafe { self.start.add(self.padding(layout.align())) })
    }

    unsafe fn release(&self, _chunk: NonNull<u8>, _layout: Layout) {
        self.len.fetch_and(!LENT, Ordering::Release);
    }
}
