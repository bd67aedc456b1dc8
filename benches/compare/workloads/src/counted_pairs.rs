//! Bare alloc/free pairs, for counting instructions under callgrind.

use std::alloc::{Layout, alloc, dealloc, handle_alloc_error};
use std::hint::black_box;

const ALIGN: usize = 8;

/// Panics if `size` is zero, or too large for a layout.
#[inline(never)]
pub fn run(size: usize, count: usize) {
    assert!(size > 0);
    let checked = Layout::from_size_align(size, ALIGN).unwrap();
    // The size is hidden anew for each call, so that not even LTO hoists or shares a class lookup.
    // SAFETY: this rebuilds `checked`.
    let layout = || unsafe { Layout::from_size_align_unchecked(black_box(size), ALIGN) };
    for _ in 0..count {
        // SAFETY: the size is not zero.
        let block = unsafe { alloc(layout()) };
        if block.is_null() {
            handle_alloc_error(checked);
        }
        // SAFETY: the block was just allocated with the same layout.
        unsafe { dealloc(black_box(block), layout()) };
    }
}
