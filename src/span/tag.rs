//! What a free needs to know about one slice, readable without a lock.

use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicU8, AtomicU16, AtomicU32};

use crate::block::{Block, SizeClass, Slots};
use crate::report::{Fault, MisuseKind};

/// Invariant: while `carved` is not zero, `base` is the start of the span that the slice is in, that
/// span has carved so many blocks of `class`, and its descriptor is `distance` bytes below `base`.
/// All zeros is the tag of memory that is not a pool's.
pub(crate) struct Tag {
    base: AtomicPtr<u8>,
    distance: AtomicU32,
    carved: AtomicU16,
    class: AtomicU8,
    pooled: AtomicBool,
}

impl Tag {
    pub(crate) const fn foreign() -> Self {
        Self {
            base: AtomicPtr::new(ptr::null_mut()),
            distance: AtomicU32::new(0),
            carved: AtomicU16::new(0),
            class: AtomicU8::new(0),
            pooled: AtomicBool::new(false),
        }
    }

    #[cfg(feature = "std")]
    #[inline]
    pub(crate) fn is_pooled(&self) -> bool {
        self.pooled.load(Relaxed)
    }

    pub(super) fn set_pooled(&self, pooled: bool) {
        self.pooled.store(pooled, Relaxed);
    }

    /// # Safety
    /// The arguments are true of the slice, and nothing is carved yet.
    #[inline]
    pub(super) unsafe fn assign(&self, base: NonNull<u8>, distance: u32, class: SizeClass) {
        self.base.store(base.as_ptr(), Relaxed);
        self.distance.store(distance, Relaxed);
        self.class.store(class.to_byte(), Relaxed);
    }

    /// # Safety
    /// The span has carved so many blocks.
    #[inline]
    pub(super) unsafe fn set_carved(&self, carved: u16) {
        self.carved.store(carved, Release);
    }

    /// The span's carved blocks, if they are of `class`.
    #[inline(always)]
    pub(crate) fn slots(&self, class: SizeClass) -> Option<Slots> {
        // Acquire, and first: a count must never be paired with the null of a tag not yet assigned.
        let carved = usize::from(self.carved.load(Acquire));
        if self.class.load(Relaxed) != class.to_byte() {
            return None;
        }
        // SAFETY: the struct's invariant.
        Some(unsafe { Slots::new(self.base.load(Relaxed), class.stride(), carved) })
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
        SizeClass::from_byte(self.class.load(Relaxed)).filter(|_| self.carved.load(Relaxed) > 0)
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
