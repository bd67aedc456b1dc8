//! Blocks that check their own contents.

use std::alloc::GlobalAlloc;
use std::ptr::NonNull;

use blockpool::PoolAlloc;

use crate::support::{Random, layout};
use crate::{HEAP, KIB, MIB};

/// Invariant: it owns `size` bytes from `allocator`, which are all `fill`.
pub struct Block<'a, A: GlobalAlloc = PoolAlloc> {
    allocator: &'a A,
    start: NonNull<u8>,
    size: usize,
    fill: u8,
}

// SAFETY: the bytes are the block's alone, and the allocator may be shared.
unsafe impl<A: GlobalAlloc + Sync> Send for Block<'_, A> {}

impl Block<'static> {
    pub fn new(size: usize) -> Self {
        Self::new_in(size, &HEAP)
    }

    pub fn many(count: usize, size: usize) -> Vec<Self> {
        (0..count).map(|_| Self::new(size)).collect()
    }
}

impl<'a, A: GlobalAlloc> Block<'a, A> {
    pub fn new_in(size: usize, allocator: &'a A) -> Self {
        assert!(size > 0);
        // SAFETY: the size is not zero.
        let start = NonNull::new(unsafe { allocator.alloc(layout(size, 1)) }).expect("a block");
        // Never zero, which is what a purged page reads as.
        let fill = ((start.addr().get() / 16 + size) % 255 + 1) as u8;
        // SAFETY: the block is ours.
        unsafe { start.write_bytes(fill, size) };
        Self { allocator, start, size, fill }
    }

    pub fn as_ptr(&self) -> *mut u8 {
        self.start.as_ptr()
    }
}

impl<A: GlobalAlloc> Drop for Block<'_, A> {
    fn drop(&mut self) {
        // SAFETY: the struct's invariant.
        let bytes = unsafe { std::slice::from_raw_parts(self.as_ptr(), self.size) };
        let intact = bytes[0] == self.fill && bytes[1..] == bytes[..self.size - 1];
        assert!(intact || std::thread::panicking(), "the live block at {:p} changed", self.start);
        // SAFETY: the struct's invariant.
        unsafe { self.allocator.dealloc(self.as_ptr(), layout(self.size, 1)) };
    }
}

/// Mostly small, and now and then up to the largest class.
pub fn any_size(random: &mut Random) -> usize {
    let most = match random.below(256) {
        0 => MIB,
        1..16 => 32 * KIB,
        _ => 512,
    };
    1 + random.below(most)
}

/// Allocates a batch of mixed sizes and frees it.
pub fn churn(allocator: &impl GlobalAlloc, random: &mut Random) {
    drop(Vec::from_iter((0..200).map(|_| Block::new_in(any_size(random), allocator))));
}
