//! The `Allocator` trait that hashbrown uses, for allocators that lack that version of it.

use std::alloc::{GlobalAlloc, Layout};
use std::ptr::NonNull;

use allocator_api2::alloc::{AllocError, Allocator};

pub struct ViaGlobal<A>(pub A);

#[inline(always)]
fn memory(start: *mut u8, layout: Layout) -> Result<NonNull<[u8]>, AllocError> {
    Ok(NonNull::slice_from_raw_parts(NonNull::new(start).ok_or(AllocError)?, layout.size()))
}

// SAFETY: each method forwards to its like, and refuses what `GlobalAlloc` cannot do. The blocks of
// the allocators used here are not inside them, and so survive a move.
unsafe impl<A: GlobalAlloc> Allocator for ViaGlobal<A> {
    #[inline]
    fn allocate(&self, layout: Layout) -> Result<NonNull<[u8]>, AllocError> {
        if layout.size() == 0 {
            return Err(AllocError);
        }
        // SAFETY: the size is not zero.
        memory(unsafe { self.0.alloc(layout) }, layout)
    }

    #[inline]
    unsafe fn deallocate(&self, ptr: NonNull<u8>, layout: Layout) {
        // SAFETY: passed on to the caller.
        unsafe { self.0.dealloc(ptr.as_ptr(), layout) };
    }

    #[inline]
    unsafe fn grow(
        &self,
        ptr: NonNull<u8>,
        old: Layout,
        new: Layout,
    ) -> Result<NonNull<[u8]>, AllocError> {
        if old.align() != new.align() {
            return Err(AllocError);
        }
        // SAFETY: the caller's promise, and the alignment stays.
        memory(unsafe { self.0.realloc(ptr.as_ptr(), old, new.size()) }, new)
    }
}
