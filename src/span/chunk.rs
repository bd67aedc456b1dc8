//! A chunk's geometry. Its first slices hold a header, a descriptor for each slice, and the tags.

use core::cell::Cell;
use core::ops::Deref;
use core::ptr::NonNull;

use super::tag::Tag;
use crate::block::annotate;

/// The size and alignment of a slice: a power of two from 256 bytes to 32 KiB.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SliceSize {
    shift: u32,
}

impl SliceSize {
    pub(crate) const MIN: Self = Self { shift: 8 };
    pub(crate) const MAX: Self = Self { shift: 15 };

    /// The largest slice size that is at most `bytes`, or the smallest of all.
    #[inline]
    pub(crate) const fn at_most(bytes: usize) -> Self {
        let shift = (bytes | Self::MIN.bytes()).ilog2();
        if shift < Self::MAX.shift { Self { shift } } else { Self::MAX }
    }

    #[inline(always)]
    pub(crate) const fn bytes(self) -> usize {
        1 << self.shift
    }

    /// How many whole slices fit in `bytes`.
    #[inline(always)]
    pub(crate) const fn within(self, bytes: usize) -> usize {
        bytes >> self.shift
    }

    /// How many slices it takes to hold `bytes`.
    #[inline]
    pub(crate) const fn holding(self, bytes: usize) -> usize {
        self.within(bytes + self.bytes() - 1)
    }
}

/// Invariant: `tags` points to one tag for each of `slices`, valid as long as the chunk.
pub(crate) struct Header {
    tags: NonNull<Tag>,
    slices: u32,
    header_slices: u32,
    pub(crate) slice: SliceSize,
    /// This and the fields below belong to whoever may change the arena.
    pub(super) next: Cell<Option<Chunk>>,
    pub(super) clean_slices: Cell<u32>,
    #[cfg(feature = "std")]
    pub(crate) huge_pages: Cell<bool>,
}

/// A handle to a chunk.
///
/// Invariant: it points to the header at the start of a chunk, with provenance over all of it.
/// No handle is used after `dismantle`.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Chunk(NonNull<Header>);

impl Deref for Chunk {
    type Target = Header;

    #[inline(always)]
    fn deref(&self) -> &Header {
        // SAFETY: the struct's invariant.
        unsafe { self.0.as_ref() }
    }
}

impl Chunk {
    /// Keeps the distance from a span to its descriptor within a tag's 32 bits.
    pub(crate) const MAX_BYTES: usize = 1 << 30;
    /// The room for each slice's descriptor: a cache line, where pointers are 64 bits wide.
    pub(super) const DESCRIPTOR_BYTES: usize = (16 + 6 * size_of::<usize>()).next_multiple_of(16);

    const fn tags_offset(slices: usize) -> usize {
        const { assert!(size_of::<Header>() <= Self::DESCRIPTOR_BYTES) };
        (1 + slices) * Self::DESCRIPTOR_BYTES
    }

    /// The size of the smallest chunk with `usable` slices beyond its header.
    pub(crate) const fn bytes_for(usable: usize, slice: SliceSize) -> usize {
        let per_slice = Self::DESCRIPTOR_BYTES + size_of::<Tag>();
        let header = Self::tags_offset(0) + usable * per_slice;
        (usable + header.div_ceil(slice.bytes() - per_slice)) * slice.bytes()
    }

    /// Writes the header and the tags, which go in the chunk unless `tags` gives a place for them.
    /// The descriptors are left to the caller.
    ///
    /// # Safety
    /// `start` is aligned to a slice and valid for `len` bytes until `dismantle`. `len` is whole
    /// slices, from `bytes_for(1)` to `MAX_BYTES`. Any `tags` are foreign ones, one for each slice.
    pub(super) unsafe fn format(
        start: NonNull<u8>,
        len: usize,
        slice: SliceSize,
        tags: Option<NonNull<Tag>>,
    ) -> Self {
        let slices = slice.within(len);
        let tag_bytes = if tags.is_some() { 0 } else { slices * size_of::<Tag>() };
        // SAFETY: the header and the tags fit in `bytes_for(1)` or more, and are aligned.
        let chunk = unsafe {
            let tags = tags.unwrap_or_else(|| {
                let tags = start.add(Self::tags_offset(slices)).cast::<Tag>();
                (0..slices).for_each(|index| tags.add(index).write(Tag::foreign()));
                tags
            });
            start.cast().write(Header {
                tags,
                slices: slices as u32,
                header_slices: slice.holding(Self::tags_offset(slices) + tag_bytes) as u32,
                slice,
                next: Cell::new(None),
                clean_slices: Cell::new(0),
                #[cfg(feature = "std")]
                huge_pages: Cell::new(false),
            });
            Self(start.cast())
        };
        chunk.tags().iter().for_each(|tag| tag.reset(true));
        let (area, area_len) = chunk.block_area();
        annotate::area_acquired(chunk.owner(), area, area_len);
        chunk
    }

    /// Makes the chunk plain memory again, and returns its start and length.
    ///
    /// # Safety
    /// No arena has the chunk, and no handle into it is used again.
    pub(crate) unsafe fn dismantle(self) -> (NonNull<u8>, usize) {
        self.tags().iter().for_each(|tag| tag.reset(false));
        let (area, area_len) = self.block_area();
        annotate::area_released(self.owner(), area, area_len);
        (self.start(), self.len())
    }

    #[inline(always)]
    pub(crate) fn start(self) -> NonNull<u8> {
        self.0.cast()
    }

    #[inline(always)]
    pub(crate) fn len(self) -> usize {
        self.slices() * self.slice.bytes()
    }

    #[inline(always)]
    pub(crate) fn slices(self) -> usize {
        self.slices as usize
    }

    /// The index of the first slice that can hold blocks.
    #[inline]
    pub(super) fn first_usable(self) -> usize {
        self.header_slices as usize
    }

    /// How many of the slices have no physical memory behind them.
    #[cfg(feature = "std")]
    pub(crate) fn clean_slices(self) -> usize {
        self.clean_slices.get() as usize
    }

    pub(crate) fn owner(self) -> annotate::Owner {
        annotate::Owner(self.start())
    }

    fn block_area(self) -> (NonNull<u8>, usize) {
        let header = self.first_usable() * self.slice.bytes();
        // SAFETY: the header is inside the chunk.
        (unsafe { self.start().add(header) }, self.len() - header)
    }

    /// # Safety
    /// `index` is below `slices()`.
    #[inline]
    pub(super) unsafe fn descriptor(self, index: usize) -> NonNull<u8> {
        // SAFETY: the header has room for a descriptor for each slice.
        unsafe { self.start().add(Self::tags_offset(index)) }
    }

    /// The reference must not outlast the chunk, just as the handle must not.
    #[inline(always)]
    pub(super) fn tags<'a>(self) -> &'a [Tag] {
        // SAFETY: the header's invariant.
        unsafe { NonNull::slice_from_raw_parts(self.tags, self.slices()).as_ref() }
    }

    /// The tag of the slice that `address` is in, if that is in this chunk.
    #[inline(always)]
    pub(crate) fn tag_of<'a>(self, address: usize) -> Option<&'a Tag> {
        self.tags().get(self.slice.within(address.wrapping_sub(self.start().addr().get())))
    }
}
