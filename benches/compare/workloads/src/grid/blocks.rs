//! Heap blocks of any layout, with one byte written in each page.

use std::alloc::{Layout, alloc, alloc_zeroed, dealloc, handle_alloc_error, realloc};
use std::mem::ManuallyDrop;
use std::ptr::NonNull;

use crate::block::WRITE_STRIDE;

/// Owns the block at `start`, which the global allocator gave for `layout`. No size is zero.
pub struct Touched {
    start: NonNull<u8>,
    layout: Layout,
}

// SAFETY: the block has one owner, and any thread may free it.
unsafe impl Send for Touched {}

impl Touched {
    #[inline]
    pub fn new(layout: Layout) -> Self {
        assert!(layout.size() > 0);
        // SAFETY: the size is not zero, and the block is new.
        unsafe { Self::adopt(alloc(layout), layout, 0) }
    }

    #[inline]
    pub fn zeroed(layout: Layout) -> Self {
        assert!(layout.size() > 0);
        // SAFETY: the size is not zero, and the block is new.
        unsafe { Self::adopt(alloc_zeroed(layout), layout, 0) }
    }

    pub fn size(&self) -> usize {
        self.layout.size()
    }

    /// Writes only to the pages that are added.
    #[inline]
    pub fn grow(self, size: usize) -> Self {
        assert!(size > self.size());
        let layout = Layout::from_size_align(size, self.layout.align()).unwrap();
        let old = ManuallyDrop::new(self);
        // SAFETY: the old block is ours and is not used again, and the new layout is valid.
        unsafe { Self::adopt(realloc(old.start.as_ptr(), old.layout, size), layout, old.size()) }
    }

    /// Writes the word with this index. Panics if it is outside the block.
    #[inline]
    pub fn write_word(&mut self, index: usize, word: u64) {
        assert!(index < self.size() / size_of::<u64>());
        // SAFETY: the word is inside the block.
        unsafe { self.start.cast::<u64>().add(index).write_unaligned(word) }
    }

    /// # Safety
    /// `start` is null, or an unowned block that the global allocator gave for `layout`.
    #[inline]
    unsafe fn adopt(start: *mut u8, layout: Layout, mut offset: usize) -> Self {
        let Some(start) = NonNull::new(start) else { handle_alloc_error(layout) };
        while offset < layout.size() {
            // SAFETY: the offset is inside the block. A volatile write keeps the allocation.
            unsafe { start.add(offset).write_volatile(1) };
            offset += WRITE_STRIDE;
        }
        Self { start, layout }
    }
}

impl Drop for Touched {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the block is ours, and has this layout.
        unsafe { dealloc(self.start.as_ptr(), self.layout) }
    }
}

/// Many blocks of one layout, at a word each, so that the list does not outweigh small blocks.
/// It owns each of `starts`, which came from a [`Touched`] of `layout`.
pub struct Batch {
    starts: Vec<Option<NonNull<u8>>>,
    layout: Layout,
}

// SAFETY: each block has one owner, and any thread may free it.
unsafe impl Send for Batch {}

impl Batch {
    pub fn with_capacity(layout: Layout, capacity: usize) -> Self {
        Self { starts: Vec::with_capacity(capacity), layout }
    }

    pub fn allocate(&mut self, count: usize) {
        let layout = self.layout;
        self.starts.extend((0..count).map(|_| Some(ManuallyDrop::new(Touched::new(layout)).start)));
    }

    /// Frees the blocks with these indices, and then any others, oldest first.
    pub fn free(&mut self, first: &[u32]) {
        let layout = self.layout;
        let free = |start| drop(Touched { start, layout });
        first.iter().filter_map(|&index| self.starts[index as usize].take()).for_each(free);
        self.starts.drain(..).flatten().for_each(free);
    }
}

impl Drop for Batch {
    fn drop(&mut self) {
        self.free(&[]);
    }
}
