//! The system allocator, as a good guest calls it.

use core::alloc::{GlobalAlloc, Layout};
use std::alloc::System;

use super::last_error::keeping_last_error;
use super::{Request, is_granted};

/// `System`, which may change the last error even when it succeeds, made not to.
pub(crate) struct SystemAllocator;

#[inline]
fn request(size: usize, call: impl FnOnce() -> *mut u8) -> *mut u8 {
    if is_granted(Request::System(size)) { keeping_last_error(call) } else { core::ptr::null_mut() }
}

// SAFETY: each method fails or forwards to `System`.
unsafe impl GlobalAlloc for SystemAllocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the same contract.
        request(layout.size(), || unsafe { System.alloc(layout) })
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the same contract.
        request(layout.size(), || unsafe { System.alloc_zeroed(layout) })
    }

    unsafe fn dealloc(&self, ptr: *mut u8, layout: Layout) {
        // SAFETY: the same contract.
        keeping_last_error(|| unsafe { System.dealloc(ptr, layout) })
    }

    unsafe fn realloc(&self, ptr: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: the same contract.
        request(new_size, || unsafe { System.realloc(ptr, layout, new_size) })
    }
}
