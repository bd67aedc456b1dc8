//! What the debugging wrapper asks of the pool inside it.

use core::alloc::Layout;

use super::record::FENCE_BYTES;
use crate::block::SizeClass;
use crate::heap::PoolAlloc;
use crate::memory::Exclusion;
use crate::memory::backing::Backing;
use crate::pool::{ClassedPool, FixedPool, Threading};
use crate::route::{Interface, Pooled};

/// The interface that envelopes come and go by.
pub(super) const INNER: Interface = Interface::GlobalAlloc;

/// # Safety
/// An envelope is at least as large and as aligned as what is needed.
pub unsafe trait Inner: Pooled {
    /// Whether blocks that the wrapper never saw can be valid here: the system allocator's may be
    /// freed through it, and plain handles share its memory.
    const PROCESS_WIDE: bool = false;

    /// Rounds up, so that envelopes can be reused, and so that growing a block by small steps
    /// copies it only now and then.
    #[inline]
    fn envelope(&self, needed: Layout) -> Option<Layout> {
        rounded(needed)
    }

    /// Whether the pool has promised a block for this envelope, when so many of its blocks are live.
    fn has_block_for(&self, _envelope: Layout, _live_blocks: usize) -> bool {
        false
    }
}

#[inline]
fn rounded(needed: Layout) -> Option<Layout> {
    let aligned = needed.align_to(FENCE_BYTES).ok()?;
    let size = match SizeClass::of(aligned) {
        Some(class) => class.size(),
        None => {
            aligned.size().checked_next_multiple_of(1 << (aligned.size() / 8).max(1).ilog2())?
        }
    };
    Layout::from_size_align(size, aligned.align()).ok()
}

// SAFETY: `rounded` only rounds up.
unsafe impl Inner for PoolAlloc {
    const PROCESS_WIDE: bool = true;
}

// SAFETY: `rounded` only rounds up.
unsafe impl<P: Exclusion, B: Backing> Inner for ClassedPool<P, B> {}

// SAFETY: a layout of the class fits the block, and `rounded` only rounds up.
unsafe impl<P: Threading, B: Backing> Inner for FixedPool<P, B> {
    #[inline]
    fn envelope(&self, needed: Layout) -> Option<Layout> {
        self.class_of(needed).map(|()| self.block_layout()).or_else(|| rounded(needed))
    }

    fn has_block_for(&self, envelope: Layout, live_blocks: usize) -> bool {
        self.class_of(envelope).is_some() && live_blocks < self.capacity()
    }
}
