//! A run of slices, and the descriptor that each slice has.

use core::cell::Cell;
use core::ops::{Deref, Range};
use core::ptr::NonNull;

use super::chunk::{Chunk, Geometry};
use super::tag::Tag;

/// A stretch of time, on a clock that wraps.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub(crate) struct Epoch(pub(crate) u16);

/// The state of a vacant run. Neighbours merge when theirs are equal, so each run has one age.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub(crate) enum Vacancy {
    /// It may have physical memory behind it, and has been vacant since then.
    Resident(Epoch),
    /// It was never used, or has gone back to the operating system.
    #[cfg_attr(not(feature = "std"), allow(dead_code))]
    Released,
}

#[derive(Default)]
pub(super) struct Links {
    pub(super) previous: Cell<Option<Run>>,
    pub(super) next: Cell<Option<Run>>,
}

/// A run is described by the descriptor of its first slice.
///
/// Invariants: the descriptor is that of slice `index` in its chunk. `vacancy` belongs to the page
/// heap, and is set only at the two ends of a vacant run. The other cells belong to whoever holds the
/// run: the page heap, a central list, a large block's owner, or a thread carrying it between them.
/// Those from `word` on mean something only in a span.
pub(crate) struct Descriptor {
    pub(super) links: [Links; 2],
    index: u32,
    slices: Cell<u32>,
    pub(super) vacancy: Cell<Option<Vacancy>>,
    /// The bitmap of a span of up to 64 blocks.
    pub(super) word: Cell<u64>,
    /// How far from here the bitmap is.
    pub(super) bitmap_offset: Cell<u32>,
    pub(super) capacity: Cell<u16>,
    /// How many bits of the bitmap are set.
    pub(super) free: Cell<u16>,
    /// Whether the blocks that were never handed out are zero.
    pub(super) starts_zeroed: Cell<bool>,
    /// How many free pages have gone back to the operating system since the last allocation.
    pub(super) released_pages: Cell<u8>,
    /// Whether a search for free pages has passed it since the last allocation.
    pub(super) is_idle: Cell<bool>,
}

const _: () = assert!(size_of::<Descriptor>() <= Chunk::DESCRIPTOR_BYTES);

/// A handle to a run of slices.
///
/// Invariant: it points to a descriptor in a live chunk, with provenance over the chunk.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Run(pub(super) NonNull<Descriptor>);

impl Deref for Run {
    type Target = Descriptor;

    #[inline(always)]
    fn deref(&self) -> &Descriptor {
        // SAFETY: the struct's invariant.
        unsafe { self.0.as_ref() }
    }
}

impl Run {
    /// Turns memory into a chunk, and returns all its usable slices as one run.
    ///
    /// # Safety
    /// As for `Chunk::format`.
    pub(crate) unsafe fn format_chunk(
        start: NonNull<u8>,
        geometry: Geometry,
        tags: Option<NonNull<Tag>>,
        shard: u8,
    ) -> Self {
        // SAFETY: the caller's promise. Every index is below `slices()`, which is not zero.
        unsafe {
            let chunk = Chunk::format(start, geometry, tags, shard);
            for index in 0..chunk.slices() {
                chunk.descriptor(index).cast().write(Descriptor {
                    links: Default::default(),
                    index: index as u32,
                    slices: Cell::new((chunk.slices() - index) as u32),
                    vacancy: Cell::new(None),
                    word: Cell::new(0),
                    bitmap_offset: Cell::new(0),
                    capacity: Cell::new(0),
                    free: Cell::new(0),
                    starts_zeroed: Cell::new(false),
                    released_pages: Cell::new(0),
                    is_idle: Cell::new(false),
                });
            }
            Self(chunk.descriptor(0).cast())
        }
    }

    #[inline]
    pub(crate) fn at(chunk: Chunk, index: usize) -> Option<Self> {
        // SAFETY: the index is in range, and `format_chunk` wrote every descriptor.
        (index < chunk.slices()).then(|| Self(unsafe { chunk.descriptor(index) }.cast()))
    }

    /// # Safety
    /// The tag is that of a span or of a large block, which stays one meanwhile.
    #[inline]
    pub(crate) unsafe fn of(tag: &Tag) -> Self {
        // SAFETY: the tag's invariant.
        Self(unsafe { NonNull::new_unchecked(tag.descriptor()) }.cast())
    }

    #[inline]
    pub(crate) fn chunk(self) -> Chunk {
        // SAFETY: the descriptors follow the header, in order and with as much room as it has.
        Chunk(unsafe { self.0.byte_sub((1 + self.index()) * Chunk::DESCRIPTOR_BYTES) }.cast())
    }

    #[inline]
    pub(crate) fn index(self) -> usize {
        self.index as usize
    }

    #[inline]
    pub(crate) fn slices(self) -> usize {
        self.slices.get() as usize
    }

    #[inline]
    pub(crate) fn range(self) -> Range<usize> {
        self.index()..self.index() + self.slices()
    }

    #[inline]
    pub(super) fn set_slices(self, slices: usize) {
        self.slices.set(slices as u32);
    }

    #[inline]
    pub(crate) fn memory(self) -> NonNull<[u8]> {
        self.chunk().memory(self.range())
    }

    #[inline]
    pub(crate) fn start(self) -> NonNull<u8> {
        self.memory().cast()
    }

    /// A number of cache lines for its blocks to start after, less than `lines`, that looks random.
    ///
    /// Equal buffers that all started at one offset in a page would compete for the same few sets of the
    /// processor's cache.
    #[inline]
    pub(crate) fn stagger(self, lines: usize) -> usize {
        let mixed = (self.0.addr().get() as u32 / 64).wrapping_mul(0x9e37_79b1);
        (((mixed ^ mixed >> 15).wrapping_mul(0x85eb_ca6b) >> 16) as usize * lines) >> 16
    }

    #[cfg(feature = "std")]
    pub(crate) fn is_whole_chunk(self) -> bool {
        self.slices() == self.chunk().slices()
    }

    #[inline]
    pub(crate) fn tags<'a>(self) -> &'a [Tag] {
        self.chunk().tags(self.range())
    }

    /// The descriptor of the run's last slice.
    #[inline]
    pub(super) fn last(self) -> Self {
        Self::at(self.chunk(), self.range().end - 1).unwrap_or(self)
    }

    /// The next run, if it is vacant. Only the page heap's holder may ask.
    #[inline]
    pub(super) fn vacant_after(self) -> Option<Self> {
        Self::at(self.chunk(), self.range().end).filter(|run| run.vacancy.get().is_some())
    }

    /// The previous run, if it is vacant. Only the page heap's holder may ask.
    #[inline]
    pub(super) fn vacant_before(self) -> Option<Self> {
        let last = Self::at(self.chunk(), self.index().checked_sub(1)?)?;
        last.vacancy.get().and_then(|_| Self::at(self.chunk(), self.index() - last.slices()))
    }

    /// Keeps the first `slices`, at least one, and returns any others as a run of their own.
    #[inline]
    pub(crate) fn split(self, slices: usize) -> Option<Self> {
        let remaining = self.slices().checked_sub(slices).filter(|&n| n > 0)?;
        let rest = Self::at(self.chunk(), self.index() + slices)?;
        rest.set_slices(remaining);
        self.set_slices(slices);
        Some(rest)
    }

    /// Takes in the run that follows it, which the caller also holds.
    #[inline]
    pub(crate) fn append(self, next: Self) {
        self.set_slices(self.slices() + next.slices());
    }
}
