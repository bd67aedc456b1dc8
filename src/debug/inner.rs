//! What the debugging wrapper asks of the pool inside it.

use core::alloc::Layout;

use super::record::{FENCE_BYTES, fenced, unfenced};
use crate::heap::PoolAlloc;
use crate::pool::Exclusion;
use crate::pool::backing::Backing;
use crate::pool::{ClassedPool, FixedPool, Threading};
use crate::route::{Interface, Pooled};

/// The interface that envelopes come and go by.
pub(super) const INNER: Interface = Interface::GlobalAlloc;

/// # Safety
/// An envelope is at least as large and as aligned as the `fenced` layout.
pub unsafe trait Inner: Pooled {
    /// Whether blocks that the wrapper never saw can be valid here: the system allocator's may be
    /// freed through it, and plain handles share its memory.
    const PROCESS_WIDE: bool = false;

    /// Whether the pool's memory stays its own for good if it is forgotten. If not, its records may
    /// outlast the memory, and prove nothing against a block that someone else has there now.
    const PERMANENT: bool;

    /// What to ask the pool for, to hold a block of this layout.
    #[inline]
    fn envelope(&self, layout: Layout) -> Option<Layout> {
        // All envelopes of a class are alike, so that they can be reused.
        let least = fenced(layout)?.align_to(FENCE_BYTES).ok()?;
        let size = self.class_of(least).map_or(least.size(), |class| self.block_size(class));
        Layout::from_size_align(size, least.align()).ok()
    }

    /// Whether the pool has promised a block for this envelope, when so many of its blocks are live.
    fn has_block_for(&self, _envelope: Layout, _live_blocks: usize) -> bool {
        false
    }
}

// SAFETY: a block fits every layout of its class.
unsafe impl Inner for PoolAlloc {
    const PROCESS_WIDE: bool = true;
    const PERMANENT: bool = true;
}

// SAFETY: as above.
unsafe impl<P: Exclusion, B: Backing> Inner for ClassedPool<P, B> {
    const PERMANENT: bool = B::PERMANENT;
}

// SAFETY: the fenceposts of a layout that fits a block are no larger than the block's own.
unsafe impl<P: Threading, B: Backing> Inner for FixedPool<P, B> {
    const PERMANENT: bool = B::PERMANENT;

    #[inline]
    fn envelope(&self, layout: Layout) -> Option<Layout> {
        let pooled = self.block_layout();
        let block = unfenced(pooled);
        if layout.size() <= block.size() && layout.align() <= block.align() {
            return Some(pooled);
        }
        // With its shorter fencepost a misfit may fit the pool's blocks, and must not take one.
        let least = fenced(layout)?.align_to(FENCE_BYTES).ok()?;
        let size = if self.class_of(least).is_some() { pooled.size() + 1 } else { least.size() };
        Layout::from_size_align(size, least.align()).ok()
    }

    fn has_block_for(&self, envelope: Layout, live_blocks: usize) -> bool {
        self.class_of(envelope).is_some() && live_blocks < self.capacity()
    }
}
