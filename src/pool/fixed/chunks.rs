//! The chunks of a fixed-block pool, in a list that frees walk while another thread extends it.
//!
//! A chunk is its blocks, then its descriptor, then any side area that the free stack asks for.

use core::alloc::Layout;
use core::ops::Deref;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

use super::sync::{AtomicPtr, AtomicUsize, Zeroed};
use crate::block::{Block, BlockRange, Stride, annotate};
use crate::report::{Fault, MisuseKind};

/// Invariant: `base` is valid for `capacity` blocks, of which the first `carved` are live or on
/// the free stack. Once the chunk is published, only
/// `carved` changes while the pool is shared.
#[repr(C)]
pub struct Descriptor {
    base: NonNull<u8>,
    pub(super) carved: AtomicUsize,
    pub(super) capacity: usize,
    older: Option<FixedChunk>,
}

/// A handle to a chunk.
///
/// Invariant: it points to the descriptor of a live chunk, with provenance over all of it.
#[derive(Clone, Copy, PartialEq)]
pub struct FixedChunk(NonNull<Descriptor>);

impl Deref for FixedChunk {
    type Target = Descriptor;

    #[inline(always)]
    fn deref(&self) -> &Descriptor {
        // SAFETY: the struct's invariant.
        unsafe { self.0.as_ref() }
    }
}

/// A chunk's place in its pool.
#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    /// The first, in a pool that cannot grow.
    Only,
    First,
    Later,
}

/// Where the parts of a chunk go.
pub(super) struct Plan {
    pub(super) layout: Layout,
    pub(super) block_bytes: usize,
    descriptor_offset: usize,
    capacity: usize,
}

impl Plan {
    /// `side_bytes` follow the descriptor, at its alignment. `None` on overflow.
    pub(super) fn new(
        stride: Stride,
        align: usize,
        capacity: usize,
        side_bytes: usize,
    ) -> Option<Self> {
        let block_bytes = stride.bytes().checked_mul(capacity)?;
        let tail_bytes = size_of::<Descriptor>().checked_add(side_bytes)?;
        let tail = Layout::from_size_align(tail_bytes, align_of::<Descriptor>()).ok()?;
        let blocks = Layout::from_size_align(block_bytes, align).ok()?;
        let (layout, descriptor_offset) = blocks.extend(tail).ok()?;
        Some(Self { layout, block_bytes, descriptor_offset, capacity })
    }

    /// # Safety
    /// `base` is valid for the layout, until the handle is last used.
    pub(super) unsafe fn format(&self, base: NonNull<u8>, older: Option<FixedChunk>) -> FixedChunk {
        let carved = AtomicUsize::new(0);
        // SAFETY: the offset is the descriptor's within the layout.
        unsafe {
            let place = base.add(self.descriptor_offset).cast();
            place.write(Descriptor { base, carved, capacity: self.capacity, older });
            FixedChunk(place)
        }
    }
}

/// A block that has been carved.
#[derive(Clone, Copy)]
pub struct Slot {
    #[cfg_attr(not(target_has_atomic = "64"), allow(dead_code))]
    pub(super) index: usize,
    pub(super) chunk: FixedChunk,
    pub(super) block: Block,
}

impl FixedChunk {
    pub(super) fn base(self) -> NonNull<u8> {
        self.base
    }

    pub(super) fn owner(self) -> annotate::Owner {
        annotate::Owner(self.0.cast())
    }

    pub(super) fn is_first(self) -> bool {
        self.older.is_none()
    }

    /// This chunk and all older ones.
    #[inline(always)]
    pub(super) fn and_older(self) -> impl Iterator<Item = Self> {
        core::iter::successors(Some(self), |chunk| chunk.older)
    }

    #[cfg(target_has_atomic = "64")]
    #[inline(always)]
    pub(super) fn side_area(self) -> NonNull<u8> {
        // SAFETY: the descriptor is in the chunk, so its end is in bounds.
        unsafe { self.0.add(1).cast() }
    }

    #[cfg(target_has_atomic = "64")]
    #[inline(always)]
    pub(super) fn into_raw(self) -> *mut Descriptor {
        self.0.as_ptr()
    }

    /// # Safety
    /// The pointer is a handle's, and the chunk is live.
    #[cfg(target_has_atomic = "64")]
    #[inline(always)]
    pub(super) unsafe fn from_raw(raw: *mut Descriptor) -> Self {
        // SAFETY: a handle is not null.
        Self(unsafe { NonNull::new_unchecked(raw) })
    }
}

/// Stands in for the newest chunk until there is one, which spares each free a test.
#[cfg(not(blockpool_loom))]
const NO_CHUNK: *mut Descriptor = {
    struct Blockless(Descriptor);
    // SAFETY: it is only ever read, and its base is never followed.
    unsafe impl Sync for Blockless {}
    static BLOCKLESS: Blockless = Blockless(Descriptor {
        base: NonNull::dangling(),
        carved: AtomicUsize::new(0),
        capacity: 0,
        older: None,
    });
    (&raw const BLOCKLESS.0).cast_mut()
};

/// Loom's atomics cannot be in a `static`.
#[cfg(blockpool_loom)]
const NO_CHUNK: *mut Descriptor = core::ptr::null_mut();

/// Invariant: `newest` is `NO_CHUNK` or a handle, and every chunk that it leads to has blocks of
/// `stride`.
pub struct Chunks {
    newest: Zeroed<AtomicPtr<Descriptor>>,
    stride: Stride,
}

impl Chunks {
    pub(super) const fn new(stride: Stride) -> Self {
        Self { newest: Zeroed::<AtomicPtr<_>>::new(NO_CHUNK), stride }
    }

    #[inline(always)]
    pub(super) fn stride(&self) -> Stride {
        self.stride
    }

    #[inline(always)]
    pub(super) fn newest(&self) -> Option<FixedChunk> {
        // Acquire makes the chunk's contents visible.
        NonNull::new(self.newest.load(Acquire))
            .filter(|raw| raw.as_ptr() != NO_CHUNK)
            .map(FixedChunk)
    }

    #[inline(always)]
    pub(super) fn iter(&self) -> impl Iterator<Item = FixedChunk> + use<> {
        core::iter::successors(self.newest(), |chunk| chunk.older)
    }

    /// Adds the chunk, unless another was added since the one that it follows.
    ///
    /// # Safety
    /// The chunk was planned with this stride.
    pub(super) unsafe fn publish(&self, chunk: FixedChunk) -> bool {
        let older = chunk.older.map_or(NO_CHUNK, |older| older.0.as_ptr());
        self.newest.compare_exchange(older, chunk.0.as_ptr(), AcqRel, Acquire).is_ok()
    }

    /// Takes a chunk off the list. The first one stays.
    pub(super) fn unlink(&mut self, chunk: FixedChunk) {
        let Some(older) = chunk.older else { return };
        match self.iter().find(|newer| newer.older == Some(chunk)) {
            // SAFETY: the descriptor is live, and the exclusive borrow keeps readers away.
            Some(newer) => unsafe { (*newer.0.as_ptr()).older = Some(older) },
            None => self.newest.store(older.0.as_ptr(), Relaxed),
        }
    }

    /// # Safety
    /// The chunk is one of these, and the index is below its capacity.
    #[inline(always)]
    pub(super) unsafe fn block(&self, chunk: FixedChunk, index: usize) -> Block {
        // SAFETY: the block is in the chunk.
        Block::new(unsafe { chunk.base.add(index * self.stride.bytes()) })
    }

    #[inline(always)]
    fn blocks(&self, chunk: FixedChunk, count: usize) -> BlockRange {
        // SAFETY: both callers pass one of these chunks, and a count within its capacity.
        unsafe { BlockRange::new(chunk.base.as_ptr(), self.stride, count) }
    }

    #[inline(always)]
    pub(super) fn find(&self, address: usize) -> Option<Slot> {
        #[cfg(blockpool_loom)]
        let mut chunk = self.newest()?;
        // SAFETY: the struct's invariant. `NO_CHUNK` has no slot, so its handle goes no further.
        #[cfg(not(blockpool_loom))]
        let mut chunk = FixedChunk(unsafe { NonNull::new_unchecked(self.newest.load(Acquire)) });
        loop {
            let range = self.blocks(chunk, chunk.carved.load(Relaxed));
            if let Some(block) = range.block_at(address)
                && let Some(index) = range.index_of(address)
            {
                return Some(Slot { index, chunk, block });
            }
            chunk = chunk.older?;
        }
    }

    /// Why `find` failed. `None` if the address is outside the blocks of every chunk.
    #[cold]
    pub(super) fn diagnose(&self, address: usize) -> Option<Fault> {
        let all = |chunk: FixedChunk| self.blocks(chunk, chunk.capacity);
        let range = self.iter().map(all).find(|range| range.covers(address))?;
        let kind = match range.index_of(address) {
            Some(_) => MisuseKind::NotAllocated,
            None => MisuseKind::OffBoundary,
        };
        Some(Fault::new(kind, address))
    }
}
