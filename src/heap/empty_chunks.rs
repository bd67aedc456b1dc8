//! The chunks that a page heap emptied last, which stay mapped.
//!
//! Freeing a large block often empties its chunk. If that were unmapped at once, a second free of the
//! block would pass for a foreign pointer, and go to the system allocator unchecked.

use crate::span::Chunk;

const KEPT: usize = 4;

/// Invariant: each is a chunk of the page heap beside it, and all of it is released. The newest is
/// first.
pub(super) struct EmptyChunks([Option<Chunk>; KEPT]);

// SAFETY: the handles lead to memory that the page heap owns, whichever thread holds it.
unsafe impl Send for EmptyChunks {}

impl EmptyChunks {
    pub(super) const fn new() -> Self {
        Self([None; KEPT])
    }

    /// Returns the oldest, if it has to make way.
    pub(super) fn add(&mut self, chunk: Chunk) -> Option<Chunk> {
        self.0.iter_mut().try_fold(chunk, |newer, place| place.replace(newer))
    }

    /// Hears that a chunk, which may be one of these, is in use.
    #[inline]
    pub(super) fn forget(&mut self, chunk: Chunk) {
        self.0.iter_mut().for_each(|place| _ = place.take_if(|kept| *kept == chunk));
    }

    pub(super) fn take_one(&mut self) -> Option<Chunk> {
        self.0.iter_mut().find_map(Option::take)
    }
}
