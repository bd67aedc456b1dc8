//! What a free needs to know about one slice, readable without a lock.

use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicPtr, AtomicU32};

use crate::block::{Block, SizeClass, Slots};
use crate::report::{Fault, MisuseKind};

/// Invariant: while `blocks` is not zero, `base` is the start of the span that the slice is in, and
/// its descriptor is `distance` bytes below that. All zeros is the tag of memory that is not a
/// pool's.
#[repr(align(16))]
pub(crate) struct Tag {
    base: AtomicPtr<u8>,
    /// Not zero, in any slice of a chunk.
    distance: AtomicU32,
    /// The span's class in the low byte, and above it how many blocks it has carved.
    blocks: AtomicU32,
}

impl Tag {
    pub(crate) const fn foreign() -> Self {
        Self {
            base: AtomicPtr::new(ptr::null_mut()),
            distance: AtomicU32::new(0),
            blocks: AtomicU32::new(0),
        }
    }

    #[cfg(feature = "std")]
    #[inline]
    pub(crate) fn is_pooled(&self) -> bool {
        self.distance.load(Relaxed) != 0
    }

    /// For a slice that joins or leaves a pool.
    pub(super) fn reset(&self, pooled: bool) {
        self.clear();
        self.distance.store(pooled.into(), Relaxed);
    }

    /// # Safety
    /// The arguments are true of the slice, and nothing is carved yet.
    #[inline]
    pub(super) unsafe fn assign(&self, base: NonNull<u8>, distance: u32) {
        self.base.store(base.as_ptr(), Relaxed);
        self.distance.store(distance, Relaxed);
    }

    /// # Safety
    /// The tag is assigned, and its span has carved so many blocks of the class.
    #[inline]
    pub(super) unsafe fn set_carved(&self, class: SizeClass, carved: u16) {
        self.blocks.store(u32::from(carved) << 8 | u32::from(class.to_byte()), Release);
    }

    #[inline]
    pub(super) fn clear(&self) {
        self.blocks.store(0, Relaxed);
    }

    /// The span's carved blocks, if they are of `class`.
    #[inline(always)]
    pub(crate) fn slots(&self, class: SizeClass) -> Option<Slots> {
        // Acquire, and first: a count must never be paired with the null of a tag not yet assigned.
        let blocks = self.blocks.load(Acquire);
        if blocks as u8 != class.to_byte() {
            return None;
        }
        // SAFETY: the struct's invariant.
        Some(unsafe { Slots::new(self.base.load(Relaxed), class.stride(), (blocks >> 8) as usize) })
    }

    #[inline(always)]
    pub(crate) fn block_at(&self, address: usize, class: SizeClass) -> Option<Block> {
        self.slots(class)?.block_at(address)
    }

    /// The block at `address`, which is in this slice, or why there is none of that class.
    #[inline]
    pub(crate) fn locate(&self, address: usize, class: Option<SizeClass>) -> Result<Block, Fault> {
        class.and_then(|class| self.block_at(address, class)).ok_or_else(|| self.diagnose(address))
    }

    /// The class of the blocks in the slice, if there are any.
    pub(crate) fn class(&self) -> Option<SizeClass> {
        let blocks = self.blocks.load(Relaxed);
        SizeClass::from_byte(blocks as u8).filter(|_| blocks != 0)
    }

    #[cold]
    fn diagnose(&self, address: usize) -> Fault {
        let class = self.class();
        let slots = class.and_then(|class| self.slots(class)).filter(|s| s.covers(address));
        let (Some(class), Some(slots)) = (class, slots) else {
            return Fault::new(MisuseKind::NotAllocated, address);
        };
        let kind = match slots.index_of(address) {
            Some(_) => MisuseKind::WrongClass,
            None => MisuseKind::OffBoundary,
        };
        Fault::new(kind, address).in_blocks_of(class.size())
    }

    /// Where the span's descriptor is. It is valid while the slice holds a block that is out.
    #[inline]
    pub(super) fn descriptor(&self) -> *mut u8 {
        self.base.load(Relaxed).wrapping_sub(self.distance.load(Relaxed) as usize)
    }
}
