//! A heap block of any size that is written when made and read when consumed.

use std::alloc::{Layout, alloc, handle_alloc_error};
use std::hint::black_box;
use std::mem::MaybeUninit;
use std::ptr;

/// A cache line short of a page: that reaches every page, yet spreads over all the cache sets.
pub const WRITE_STRIDE: usize = 4096 - 64;

/// Both ends and every page between are written, so the block is wholly resident. Filling the
/// rest would measure `memset`.
pub struct Block(Box<[MaybeUninit<u8>]>);

impl Block {
    /// Panics if `size` is zero.
    #[inline]
    pub fn new(size: usize, tag: usize) -> Self {
        let mut bytes = allocate(size);
        bytes[0].write(tag as u8);
        bytes[size - 1].write((tag >> 8) as u8);
        let mut offset = WRITE_STRIDE;
        while offset < size {
            bytes[offset].write(tag as u8);
            offset += WRITE_STRIDE;
        }
        black_box(bytes.as_mut_ptr());
        Self(bytes)
    }

    pub fn size(&self) -> usize {
        self.0.len()
    }

    /// Frees the block, and returns a number made from its contents.
    #[inline]
    pub fn consume(self) -> u64 {
        // SAFETY: `new` wrote the first and the last byte.
        let ends = unsafe { [self.0[0].assume_init(), self.0[self.size() - 1].assume_init()] };
        u64::from(u16::from_le_bytes(ends))
    }

    /// Allocates a successor, then consumes this block.
    #[inline]
    pub fn replace(&mut self, size: usize, tag: usize) -> u64 {
        std::mem::replace(self, Self::new(size, tag)).consume()
    }
}

/// What a small request might need.
pub fn a_few_blocks() -> [Block; 6] {
    [16, 48, 100, 256, 1000, 4000].map(|size| Block::new(size, size))
}

pub fn consume_all(blocks: impl IntoIterator<Item = Block>) -> u64 {
    blocks.into_iter().map(Block::consume).sum()
}

/// Stands in for `Box::new_uninit_slice`, whose own machinery is not always inlined, and can
/// cost more than the allocation.
#[inline]
fn allocate(size: usize) -> Box<[MaybeUninit<u8>]> {
    assert!(size > 0);
    let layout = Layout::array::<u8>(size).unwrap();
    // SAFETY: the size is not zero.
    let start = unsafe { alloc(layout) };
    if start.is_null() {
        handle_alloc_error(layout);
    }
    // SAFETY: the global allocator has just returned this block, for the layout of this slice.
    unsafe { Box::from_raw(ptr::slice_from_raw_parts_mut(start.cast(), size)) }
}
