//! What a free needs to know about one slice, readable without a lock.

use crate::memory::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::memory::atomic::{AtomicPtr, AtomicU32};
use core::ptr::{self, NonNull};

use super::fit::Fit;
use super::slice::SliceSize;
use crate::block::{Block, BlockRange, SizeClass};
use crate::report::{Fault, MisuseKind};

/// In place of a class: the slice is the first of a large block.
const LARGE: u8 = u8::MAX;

/// Invariant: while `state` counts blocks or slices, `base` is the first block of the run that the slice
/// is in, and its descriptor is `distance` bytes below that. All zeros is the tag of memory that is not
/// a pool's.
#[repr(align(16))]
pub(crate) struct Tag {
    base: AtomicPtr<u8>,
    /// Not zero, in any slice of a chunk.
    distance: AtomicU32,
    /// In a span, from the low byte up: its class, its shard, and in 16 bits how many of its blocks
    /// have ever been handed out. In the first slice of a large block: `LARGE`, and how many slices
    /// its size takes, which is none once it is freed. Elsewhere zero.
    state: AtomicU32,
}

#[inline]
fn large_state(slices: usize) -> u32 {
    (slices as u32) << 8 | u32::from(LARGE)
}

/// The low byte of a span's state.
#[inline(always)]
fn class_byte(class: SizeClass, shard: u8) -> u8 {
    const { assert!(SizeClass::COUNT < 0x7f) };
    class.to_byte() | shard & Tag::SET_APART
}

impl Tag {
    /// A span whose shard has this bit has it in its class too, which `plain_block_at` declines.
    pub(crate) const SET_APART: u8 = if cfg!(feature = "profile") { 0x80 } else { 0 };

    pub(crate) const fn foreign() -> Self {
        Self {
            base: AtomicPtr::new(ptr::null_mut()),
            distance: AtomicU32::new(0),
            state: AtomicU32::new(0),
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

    #[inline]
    pub(super) fn clear(&self) {
        self.state.store(0, Relaxed);
    }

    /// # Safety
    /// The slice is in the descriptor's run, which holds no block yet and will from `start` on.
    #[inline]
    pub(super) unsafe fn assign(&self, descriptor: NonNull<u8>, start: NonNull<u8>) {
        self.clear();
        self.base.store(start.as_ptr(), Relaxed);
        self.distance.store((start.addr().get() - descriptor.addr().get()) as u32, Relaxed);
    }

    /// # Safety
    /// The tag is assigned to a span of the class that has at least so many blocks.
    #[inline]
    pub(super) unsafe fn set_span(&self, class: SizeClass, shard: u8, carved: usize) {
        let state =
            (carved as u32) << 16 | u32::from(shard) << 8 | u32::from(class_byte(class, shard));
        self.state.store(state, Release);
    }

    /// # Safety
    /// The tag is assigned, and is the first of a run of at least so many slices.
    #[inline]
    pub(super) unsafe fn set_large(&self, slices: usize) {
        self.state.store(large_state(slices), Release);
    }

    /// Marks a large block as freed. Of two racing frees, only one gets true.
    #[inline]
    pub(super) fn end_large(&self, slices: usize) -> bool {
        self.state.compare_exchange(large_state(slices), large_state(0), Acquire, Relaxed).is_ok()
    }

    /// How many of a span's blocks have ever been handed out.
    #[inline]
    pub(super) fn carved(&self) -> usize {
        (self.state.load(Relaxed) >> 16) as usize
    }

    /// Which set of central lists a span belongs to.
    #[cfg(feature = "std")]
    #[inline]
    pub(crate) fn shard(&self) -> u8 {
        (self.state.load(Relaxed) >> 8) as u8
    }

    /// The blocks that the span has ever handed out, if they are of `class`.
    #[inline(always)]
    pub(crate) fn blocks(&self, class: SizeClass) -> Option<BlockRange> {
        self.blocks_ignoring(Self::SET_APART, class)
    }

    /// `block_at`, unless the span is set apart.
    #[cfg(feature = "std")]
    #[inline(always)]
    pub(crate) fn plain_block_at(&self, address: usize, class: SizeClass) -> Option<Block> {
        self.blocks_ignoring(0, class)?.block_at(address)
    }

    #[inline(always)]
    fn blocks_ignoring(&self, bits: u8, class: SizeClass) -> Option<BlockRange> {
        // Acquire, and first: a count must never be paired with the null of a tag not yet assigned.
        let (state, base) = (self.state.load(Acquire), self.base.load(Relaxed));
        if state as u8 & !bits != class.to_byte() {
            return None;
        }
        // SAFETY: the struct's invariant.
        Some(unsafe { BlockRange::new(base, class.stride(), (state >> 16) as usize) })
    }

    /// `blocks`, if the slice is in a span of that class and shard. If they have any block, it is sure
    /// to stay so while the caller holds their central list.
    #[inline(always)]
    pub(super) fn blocks_in(&self, class: SizeClass, shard: u8) -> Option<BlockRange> {
        let state = self.state.load(Acquire);
        let is_theirs = state as u16 == u16::from_le_bytes([class_byte(class, shard), shard]);
        // SAFETY: the struct's invariant.
        is_theirs.then(|| unsafe {
            BlockRange::new(self.base.load(Relaxed), class.stride(), (state >> 16) as usize)
        })
    }

    /// The block at `address`, which is in this slice, if it is of that fit.
    #[inline(always)]
    pub(crate) fn block_at(&self, address: usize, fit: Fit) -> Option<Block> {
        match fit {
            Fit::Class(class) => self.blocks(class)?.block_at(address),
            Fit::Run(slices) => {
                let is_as_long = self.state.load(Acquire) == large_state(slices);
                let base = NonNull::new(self.base.load(Relaxed))?;
                (is_as_long && base.addr().get() == address).then_some(Block::new(base))
            }
        }
    }

    /// What the slice is part of, if it is in a span or starts a large block.
    pub(crate) fn fit(&self) -> Option<Fit> {
        let state = self.state.load(Relaxed);
        match state as u8 {
            LARGE => Some(Fit::Run(state as usize >> 8)).filter(|_| state != large_state(0)),
            class => SizeClass::from_byte(class & !Self::SET_APART)
                .filter(|_| state >> 16 > 0)
                .map(Fit::Class),
        }
    }

    /// Why there is no block of the expected fit at `address`, which is in a chunk.
    #[cold]
    pub(crate) fn diagnose<'a>(
        address: usize,
        slice: SliceSize,
        tag_of: impl Fn(usize) -> Option<&'a Self>,
    ) -> Fault {
        // A large block marks only its first slice.
        let downwards = core::iter::successors(Some(address), |at| at.checked_sub(slice.bytes()));
        let nearest = downwards.map_while(&tag_of).find_map(|tag| Some((tag, tag.fit()?)));
        let holder = nearest.filter(|&(tag, fit)| match fit {
            Fit::Class(class) => tag.blocks(class).is_some_and(|range| range.covers(address)),
            Fit::Run(_) => address.wrapping_sub(tag.base.load(Relaxed).addr()) < fit.bytes(slice),
        });
        if let Some((tag, fit)) = holder {
            let kind = match tag.block_at(address, fit) {
                Some(_) => MisuseKind::WrongClass,
                None => MisuseKind::OffBoundary,
            };
            return Fault::new(kind, address).in_blocks_of(fit.bytes(slice));
        }
        let was_large = tag_of(address).and_then(|tag| tag.block_at(address, Fit::Run(0)));
        Fault::new(was_large.map_or(MisuseKind::NotAllocated, |_| MisuseKind::DoubleFree), address)
    }

    /// Where the run's first block is, while the struct's invariant says so.
    #[inline]
    pub(crate) fn base(&self) -> *mut u8 {
        self.base.load(Relaxed)
    }

    /// Where the run's descriptor is, while the struct's invariant says so.
    #[inline]
    pub(super) fn descriptor(&self) -> *mut u8 {
        self.base.load(Relaxed).wrapping_sub(self.distance.load(Relaxed) as usize)
    }
}
