//! The one internal allocator interface.

use core::alloc::Layout;
use core::ptr::NonNull;

use crate::block::unlikely;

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

/// Each operation has a fast path, which is inlined and may decline, and a slow path that does the
/// whole job. No layout here has a size of zero, and no method unwinds.
///
/// # Safety
/// Returned memory fits the layout, and is the caller's alone until it is freed or the allocator is
/// dropped, even if the allocator moves. It may be freed with any size from the requested one to the
/// returned one. An operation that declines or fails leaves its block as it was.
pub unsafe trait RawAlloc: Sized {
    /// # Safety
    /// As for `allocate`.
    unsafe fn allocate_fast(
        &self,
        layout: Layout,
        zeroing: Zeroing,
        via: Interface,
    ) -> Option<NonNull<[u8]>>;

    /// # Safety
    /// As for `allocate`.
    unsafe fn allocate_slow(
        &self,
        layout: Layout,
        zeroing: Zeroing,
        via: Interface,
    ) -> Option<NonNull<[u8]>>;

    /// # Safety
    /// As for `deallocate`.
    unsafe fn deallocate_fast(&self, ptr: *mut u8, layout: Layout) -> bool;

    /// # Safety
    /// As for `deallocate`.
    unsafe fn deallocate_slow(&self, ptr: *mut u8, layout: Layout, via: Interface);

    /// # Safety
    /// As for `reallocate`.
    unsafe fn reallocate_fast(
        &self,
        ptr: *mut u8,
        old: Layout,
        new: Layout,
        via: Interface,
    ) -> Option<NonNull<[u8]>>;

    /// # Safety
    /// As for `reallocate`.
    unsafe fn reallocate_slow(
        &self,
        ptr: *mut u8,
        old: Layout,
        new: Layout,
        via: Interface,
    ) -> Option<NonNull<[u8]>>;

    /// # Safety
    /// The size is not zero.
    #[inline(always)]
    unsafe fn allocate(
        &self,
        layout: Layout,
        zeroing: Zeroing,
        via: Interface,
    ) -> Option<NonNull<[u8]>> {
        // SAFETY: passed on to the caller.
        unsafe {
            if let Some(memory) = self.allocate_fast(layout, zeroing, via) {
                return Some(memory);
            }
            unlikely();
            allocate_outlined(layout.size(), layout.align(), self, zeroing, via)
        }
    }

    /// # Safety
    /// The pointer is to a live block that fits the layout, from this allocator or from its
    /// fallback; or else it is misuse of a kind that this allocator always catches.
    #[inline(always)]
    unsafe fn deallocate(&self, ptr: *mut u8, layout: Layout, via: Interface) {
        // SAFETY: passed on to the caller.
        unsafe {
            if !self.deallocate_fast(ptr, layout) {
                unlikely();
                deallocate_outlined(ptr, layout.size(), layout.align(), self, via);
            }
        }
    }

    /// # Safety
    /// As for both the others.
    #[inline(always)]
    unsafe fn reallocate(
        &self,
        ptr: *mut u8,
        old: Layout,
        new: Layout,
        via: Interface,
    ) -> Option<NonNull<[u8]>> {
        // SAFETY: passed on to the caller.
        unsafe {
            if let Some(memory) = self.reallocate_fast(ptr, old, new, via) {
                return Some(memory);
            }
            self.reallocate_slow(ptr, old, new, via)
        }
    }
}

// These take their arguments where the entry points have them, which spares the fast paths the moves.

/// # Safety
/// As for `RawAlloc::allocate`, with the parts of a layout.
#[inline(never)]
unsafe fn allocate_outlined(
    size: usize,
    align: usize,
    raw: &impl RawAlloc,
    zeroing: Zeroing,
    via: Interface,
) -> Option<NonNull<[u8]>> {
    // SAFETY: passed on to the caller.
    unsafe { raw.allocate_slow(Layout::from_size_align_unchecked(size, align), zeroing, via) }
}

/// # Safety
/// As for `RawAlloc::deallocate`, with the parts of a layout.
#[inline(never)]
pub(super) unsafe fn deallocate_outlined(
    ptr: *mut u8,
    size: usize,
    align: usize,
    raw: &impl RawAlloc,
    via: Interface,
) {
    // SAFETY: passed on to the caller.
    unsafe { raw.deallocate_slow(ptr, Layout::from_size_align_unchecked(size, align), via) }
}
