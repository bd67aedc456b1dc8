//! The one internal allocator interface.

use core::alloc::Layout;
use core::ptr::{self, NonNull};

/// Which public trait a call came through.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Interface {
    GlobalAlloc,
    #[cfg_attr(not(feature = "std"), allow(dead_code))]
    Allocator,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Zeroing {
    Uninitialised,
    Zeroed,
}

impl Zeroing {
    /// # Safety
    /// `memory` is writable, and `from` is at most its length.
    #[inline(always)]
    pub(crate) unsafe fn apply(self, memory: NonNull<[u8]>, from: usize) {
        if self == Self::Zeroed {
            // SAFETY: passed on to the caller.
            unsafe { memory.cast::<u8>().add(from).write_bytes(0, memory.len() - from) };
        }
    }
}

/// No layout here has a size of zero, and no method unwinds.
///
/// # Safety
/// Returned memory fits the layout, and is the caller's alone until it is freed or the allocator is
/// dropped, even if the allocator moves. It may be freed with any size from the requested one to the
/// returned one. A failed `reallocate` leaves the block as it was.
pub unsafe trait RawAlloc {
    /// # Safety
    /// The size is not zero.
    unsafe fn allocate(
        &self,
        layout: Layout,
        zeroing: Zeroing,
        via: Interface,
    ) -> Option<NonNull<[u8]>>;

    /// # Safety
    /// The pointer is to a live block that fits the layout, from this allocator or from its
    /// fallback; or else it is misuse of a kind that this allocator always catches.
    unsafe fn deallocate(&self, ptr: *mut u8, layout: Layout, via: Interface);

    /// # Safety
    /// As for both the others.
    unsafe fn reallocate(
        &self,
        ptr: *mut u8,
        old: Layout,
        new: Layout,
        via: Interface,
    ) -> Option<NonNull<[u8]>>;

    /// Reallocates by allocating, copying and freeing.
    ///
    /// # Safety
    /// As for `reallocate`, and the pointer has passed this allocator's checks.
    #[inline(always)]
    unsafe fn relocate(
        &self,
        ptr: *mut u8,
        old: Layout,
        new: Layout,
        via: Interface,
    ) -> Option<NonNull<[u8]>> {
        // SAFETY: both blocks are live and so disjoint, and each holds the smaller size.
        unsafe {
            let moved = self.allocate(new, Zeroing::Uninitialised, via)?;
            ptr::copy_nonoverlapping(ptr, moved.cast().as_ptr(), old.size().min(new.size()));
            self.deallocate(ptr, old, via);
            Some(moved)
        }
    }
}
