//! Memory for the recorder's tables.

use core::alloc::{GlobalAlloc, Layout};
use core::ptr::NonNull;

use allocator_api2_02::alloc::{AllocError, Allocator};

use crate::memory::os::SystemAllocator;

/// The system allocator, for one table that may grow to so many bytes.
#[derive(Clone, Copy)]
pub(super) struct Capped(pub(super) usize);

// SAFETY: every block is the system allocator's.
unsafe impl Allocator for Capped {
    fn allocate(&self, layout: Layout) -> Result<NonNull<[u8]>, AllocError> {
        if !(1..=self.0).contains(&layout.size()) {
            return Err(AllocError);
        }
        // SAFETY: the size is not zero.
        let start = NonNull::new(unsafe { SystemAllocator.alloc(layout) }).ok_or(AllocError)?;
        Ok(NonNull::slice_from_raw_parts(start, layout.size()))
    }

    unsafe fn deallocate(&self, start: NonNull<u8>, layout: Layout) {
        // SAFETY: the block came from `allocate`, which returns exactly the size that it is given.
        unsafe { SystemAllocator.dealloc(start.as_ptr(), layout) };
    }
}
