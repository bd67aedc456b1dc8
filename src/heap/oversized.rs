//! The heap's fallback: the system allocator, with huge pages for blocks that are too large to pool.

use core::alloc::{GlobalAlloc, Layout};
use core::ptr::NonNull;

use super::huge_pages::{self, Purpose};
use super::large::LARGEST_POOLED;
use super::ledger;
use super::shards::Shard;
use crate::memory::os::{self, SystemAllocator};
use crate::route::{Fallback, Request};

pub(super) struct Oversized;

impl Fallback for Oversized {
    unsafe fn serve(&self, request: Request) -> *mut u8 {
        // SAFETY: passed on to the caller.
        unsafe {
            served(request.send_to(&SystemAllocator), request.layout.size(), request.old_size)
        }
    }
}

/// # Safety
/// `start` is null, or a block of `size` that the system allocator has just served in place of one of
/// `old_size`, which is zero for none.
unsafe fn served(start: *mut u8, size: usize, old_size: usize) -> *mut u8 {
    let Some(block) = NonNull::new(start) else { return start };
    ledger::note_peak();
    // Once for each doubling, so that growing by small steps stays cheap.
    if size > LARGEST_POOLED && (old_size <= LARGEST_POOLED || size.ilog2() > old_size.ilog2()) {
        let purpose = if old_size == 0 { Purpose::Buffer } else { Purpose::Growth(old_size) };
        let is_huge = huge_pages::are_wanted(Shard::FIRST, size, purpose);
        if is_huge {
            // SAFETY: passed on to the caller.
            unsafe { os::huge_pages::advise_system_block(block) };
        }
        let memory = NonNull::slice_from_raw_parts(block, size);
        huge_pages::note_use(Shard::FIRST, memory, purpose, is_huge);
    }
    start
}

// SAFETY: each method forwards to the system allocator, and changes no block.
unsafe impl GlobalAlloc for Oversized {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the same contract.
        unsafe { served(SystemAllocator.alloc(layout), layout.size(), 0) }
    }

    unsafe fn realloc(&self, ptr: *mut u8, old: Layout, size: usize) -> *mut u8 {
        // SAFETY: the same contract.
        unsafe { served(SystemAllocator.realloc(ptr, old, size), size, old.size()) }
    }

    unsafe fn dealloc(&self, ptr: *mut u8, layout: Layout) {
        if let Some(block) = NonNull::new(ptr).filter(|_| layout.size() > LARGEST_POOLED) {
            huge_pages::note_free(
                Shard::FIRST,
                NonNull::slice_from_raw_parts(block, layout.size()),
            );
        }
        // SAFETY: the same contract.
        unsafe { SystemAllocator.dealloc(ptr, layout) }
    }
}
