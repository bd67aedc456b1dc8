//! Blocks of the heap, touched only as far as a test says.

use std::alloc::GlobalAlloc;
use std::ptr::NonNull;

use crate::HEAP;
use crate::support::layout;

/// Invariant: it owns `size` bytes from the heap, at this alignment.
pub struct Buffer<const ALIGN: usize = 1> {
    start: NonNull<u8>,
    size: usize,
}

// SAFETY: the bytes are the buffer's alone.
unsafe impl<const ALIGN: usize> Send for Buffer<ALIGN> {}

impl Buffer {
    pub fn untouched(size: usize) -> Self {
        Self::aligned(size)
    }

    pub fn if_granted(size: usize) -> Option<Self> {
        assert!(size > 0);
        // SAFETY: the size is not zero.
        NonNull::new(unsafe { HEAP.alloc(layout(size, 1)) }).map(|start| Self { start, size })
    }

    pub fn zeroed(size: usize) -> Self {
        assert!(size > 0);
        // SAFETY: the size is not zero.
        let start = NonNull::new(unsafe { HEAP.alloc_zeroed(layout(size, 1)) }).expect("a block");
        Self { start, size }
    }

    pub fn filled(size: usize) -> Self {
        Self::untouched(size).written(size)
    }

    /// So many bytes in filled buffers of one size.
    pub fn many(total: usize, size: usize) -> Vec<Self> {
        (0..total / size).map(|_| Self::filled(size)).collect()
    }
}

impl<const ALIGN: usize> Buffer<ALIGN> {
    pub fn aligned(size: usize) -> Self {
        assert!(size > 0);
        // SAFETY: the size is not zero.
        let start = NonNull::new(unsafe { HEAP.alloc(layout(size, ALIGN)) }).expect("a block");
        Self { start, size }
    }

    pub fn address(&self) -> usize {
        self.start.addr().get()
    }

    pub fn size(&self) -> usize {
        self.size
    }

    /// Writes the first `len` bytes.
    pub fn written(self, len: usize) -> Self {
        self.fill(0, len);
        self
    }

    pub fn fill(&self, from: usize, to: usize) {
        assert!(from <= to && to <= self.size);
        // SAFETY: the range is in the block.
        unsafe { self.start.add(from).write_bytes(1, to - from) };
        std::hint::black_box(self.start);
    }

    /// # Safety
    /// The buffer was zeroed when it was made, and has not grown.
    pub unsafe fn is_zero(&self) -> bool {
        static ZEROS: [u8; 4096] = [0; 4096];
        // SAFETY: the struct's invariant, and the caller's promise that the bytes are initialised.
        let bytes = unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.size) };
        bytes.chunks(ZEROS.len()).all(|chunk| *chunk == ZEROS[..chunk.len()])
    }

    /// Whether each page of the first `len` bytes, which were filled, still is.
    ///
    /// # Safety
    /// They have been written.
    #[cfg(all(target_os = "linux", target_pointer_width = "64"))]
    pub unsafe fn is_filled_to(&self, len: usize) -> bool {
        assert!(len <= self.size);
        // SAFETY: the bytes are in the block, and initialised.
        (0..len).step_by(4000).chain([len - 1]).all(|at| unsafe { self.start.add(at).read() } == 1)
    }

    /// Returns whether the buffer moved.
    pub fn resize(&mut self, size: usize) -> bool {
        let before = self.start;
        assert!(self.try_resize(size), "to {size}\n{}", HEAP.stats());
        self.start != before
    }

    /// `resize`, which may be refused. Returns whether it was served.
    pub fn try_resize(&mut self, size: usize) -> bool {
        assert!(size > 0);
        // SAFETY: the struct's invariant, and the size is not zero.
        let start = unsafe { HEAP.realloc(self.start.as_ptr(), layout(self.size, ALIGN), size) };
        NonNull::new(start).map(|start| (self.start, self.size) = (start, size)).is_some()
    }

    /// `resize`, with the new part filled.
    pub fn extend_to(&mut self, size: usize) -> bool {
        let (old, moved) = (self.size, self.resize(size));
        self.fill(old, size);
        moved
    }
}

impl<const ALIGN: usize> Drop for Buffer<ALIGN> {
    fn drop(&mut self) {
        // SAFETY: the struct's invariant.
        unsafe { HEAP.dealloc(self.start.as_ptr(), layout(self.size, ALIGN)) };
    }
}

/// What a server does for one small request.
pub fn small_request() {
    drop([24, 24, 64, 64, 100, 200, 500, 1000].map(Buffer::filled));
}
