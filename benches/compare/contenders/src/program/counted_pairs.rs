//! Bare alloc/free pairs, for counting instructions under callgrind.

use std::alloc::{Layout, alloc, dealloc, handle_alloc_error};
use std::hint::black_box;

const LAYOUT: Layout = Layout::new::<[u64; 8]>();

#[inline(never)]
pub fn constant_size(count: usize) {
    pairs(count, || LAYOUT.size());
}

/// The size is hidden anew for each call, so that no class lookup is hoisted or shared.
#[inline(never)]
pub fn variable_size(count: usize) {
    pairs(count, || black_box(LAYOUT.size()));
}

/// `size` must return the size of `LAYOUT`.
#[inline(always)]
fn pairs(count: usize, size: impl Fn() -> usize) {
    // SAFETY: both callers above give the size of `LAYOUT`, so this rebuilds a valid layout.
    let layout = || unsafe { Layout::from_size_align_unchecked(size(), LAYOUT.align()) };
    for _ in 0..count {
        // SAFETY: the size is not zero.
        let block = unsafe { alloc(layout()) };
        if block.is_null() {
            handle_alloc_error(LAYOUT);
        }
        // SAFETY: the block was just allocated with the same layout.
        unsafe { dealloc(black_box(block), layout()) };
    }
}
