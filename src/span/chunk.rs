//! A chunk's geometry.
//!
//! Its first slices are a header: the `Header` itself, a descriptor for each of the other slices, the
//! tags of an owned pool's chunk, and last the spans' bitmaps.
//!
//! Each slice has a cache line, or less, for the bitmap of a span that starts there. The lines of 64
//! neighbouring slices fill a page, which is their first *plane*, and longer bitmaps go on in the pages
//! after it. So only the pages of bitmaps that some span needs are ever touched.

mod owned;

#[cfg(feature = "std")]
use crate::memory::atomic::{AtomicBool, AtomicU8, AtomicUsize};
use core::cell::Cell;
use core::ops::{Deref, Range};
use core::ptr::NonNull;

use super::slice::{MOST_CHUNK_BYTES, SliceSize};
use super::tag::Tag;
use crate::block::annotate;

pub(super) const LINE_BYTES: usize = 64;
/// So many slices have their lines side by side.
pub(super) const GROUP_SLICES: usize = 64;
pub(super) const PLANE_BYTES: usize = GROUP_SLICES * LINE_BYTES;

/// How a chunk's slices are divided.
#[derive(Clone, Copy)]
pub(crate) struct Geometry {
    slice: SliceSize,
    header: u32,
    usable: u32,
}

impl Geometry {
    const fn bytes_per_slice(slice: SliceSize) -> usize {
        Chunk::DESCRIPTOR_BYTES + size_of::<Tag>() + slice.bitmap_bytes()
    }

    /// The size of the smallest chunk for which `within` has `usable` slices.
    pub(crate) const fn bytes_for(usable: usize, slice: SliceSize) -> usize {
        let per_slice = Self::bytes_per_slice(slice);
        let header = Chunk::DESCRIPTOR_BYTES + usable * per_slice;
        (usable + header.div_ceil(slice.bytes() - per_slice)) * slice.bytes()
    }

    /// A chunk of at most `len` bytes that holds its own tags. `None` if no slice would be usable.
    pub(crate) fn within(len: usize, slice: SliceSize) -> Option<Self> {
        let slices = slice.within(len.min(Chunk::MAX_BYTES));
        let header = slice.holding(Chunk::DESCRIPTOR_BYTES + slices * Self::bytes_per_slice(slice));
        let usable = slices.checked_sub(header).filter(|&usable| usable > 0)?;
        Some(Self { slice, header: header as u32, usable: usable as u32 })
    }

    /// A chunk of the largest slices, whose tags are elsewhere. `usable` is at most twice `MAX_BYTES`.
    #[cfg(feature = "std")]
    pub(crate) fn around(usable: usize, page: usize) -> Self {
        let slice = SliceSize::MAX;
        let mut geometry = Self { slice, header: 0, usable: slice.within(usable) as u32 };
        let header = slice.holding(geometry.fixed_bytes()) + geometry.groups();
        geometry.header = header.next_multiple_of(slice.holding(page)) as u32;
        geometry
    }

    #[inline(always)]
    pub(crate) fn len(self) -> usize {
        (self.header + self.usable) as usize * self.slice.bytes()
    }

    #[inline(always)]
    pub(crate) fn header_bytes(self) -> usize {
        self.header as usize * self.slice.bytes()
    }

    fn descriptors_end(self) -> usize {
        (1 + self.usable as usize) * Chunk::DESCRIPTOR_BYTES
    }

    #[cfg(feature = "std")]
    fn groups(self) -> usize {
        (self.usable as usize).div_ceil(GROUP_SLICES)
    }

    /// The part of an `around` header that is always written: all but the bitmaps.
    #[cfg(feature = "std")]
    pub(crate) fn fixed_bytes(self) -> usize {
        (self.descriptors_end() + self.groups()).next_multiple_of(PLANE_BYTES)
    }
}

/// Invariant: `tags` points to one tag for each slice, header slices included, valid as long as the
/// chunk. The cells belong to whoever may change the chunk's page heap.
pub(crate) struct Header {
    tags: NonNull<Tag>,
    pub(crate) geometry: Geometry,
    pub(super) newer: Cell<Option<Chunk>>,
    pub(super) older: Cell<Option<Chunk>>,
    /// Which of the process-wide heap's page heaps has the chunk.
    #[cfg(feature = "std")]
    pub(crate) shard: u8,
    /// How many of its slices are accessible, from the first on.
    #[cfg(feature = "std")]
    pub(crate) open_slices: AtomicUsize,
    /// Whether memory that counts as released may not be zero.
    #[cfg(feature = "std")]
    pub(crate) is_stale: AtomicBool,
}

/// A handle to a chunk.
///
/// Invariant: it points to the header at the start of a chunk, with provenance over all of it.
/// No handle is used after `dismantle`.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Chunk(pub(super) NonNull<Header>);

impl Deref for Chunk {
    type Target = Header;

    #[inline(always)]
    fn deref(&self) -> &Header {
        // SAFETY: the struct's invariant.
        unsafe { self.0.as_ref() }
    }
}

impl Chunk {
    pub(crate) const MAX_BYTES: usize = MOST_CHUNK_BYTES;
    /// The room for the `Header`, and for each slice's descriptor.
    pub(super) const DESCRIPTOR_BYTES: usize = 64;

    /// Writes the header and the tags. The descriptors are left to the caller.
    ///
    /// # Safety
    /// `start` is aligned to a slice and valid for the geometry's length until `dismantle`. With
    /// `Geometry::around`, the memory is zeroed and `tags` gives a foreign tag for each slice.
    /// Otherwise it gives none.
    pub(super) unsafe fn format(
        start: NonNull<u8>,
        geometry: Geometry,
        tags: Option<NonNull<Tag>>,
        _shard: u8,
    ) -> Self {
        const { assert!(size_of::<Header>() <= Self::DESCRIPTOR_BYTES) };
        let slices = geometry.slice.within(geometry.len());
        // SAFETY: the geometry has room for the header and any tags of its own, which are aligned.
        let chunk = unsafe {
            let tags = tags.unwrap_or_else(|| {
                let tags = start.add(geometry.descriptors_end()).cast::<Tag>();
                (0..slices).for_each(|index| tags.add(index).write(Tag::foreign()));
                tags
            });
            start.cast().write(Header {
                tags,
                geometry,
                newer: Cell::new(None),
                older: Cell::new(None),
                #[cfg(feature = "std")]
                shard: _shard,
                #[cfg(feature = "std")]
                open_slices: AtomicUsize::new(0),
                #[cfg(feature = "std")]
                is_stale: AtomicBool::new(false),
            });
            Self(start.cast())
        };
        chunk.all_tags().iter().for_each(|tag| tag.reset(true));
        let area = chunk.memory(0..chunk.slices());
        annotate::area_acquired(chunk.owner(), area.cast(), area.len());
        chunk
    }

    /// Makes the chunk plain memory again, and returns it.
    ///
    /// # Safety
    /// No page heap has the chunk, and no handle into it is used again.
    pub(crate) unsafe fn dismantle(self) -> NonNull<[u8]> {
        self.all_tags().iter().for_each(|tag| tag.reset(false));
        let area = self.memory(0..self.slices());
        annotate::area_released(self.owner(), area.cast(), area.len());
        self.whole()
    }

    #[inline(always)]
    fn start(self) -> NonNull<u8> {
        self.0.cast()
    }

    /// All of the chunk, its header included.
    pub(crate) fn whole(self) -> NonNull<[u8]> {
        NonNull::slice_from_raw_parts(self.start(), self.geometry.len())
    }

    #[inline(always)]
    pub(crate) fn slice(self) -> SliceSize {
        self.geometry.slice
    }

    /// How many slices can hold blocks. They are numbered from zero.
    #[inline(always)]
    pub(crate) fn slices(self) -> usize {
        self.geometry.usable as usize
    }

    /// The memory of some slices, cut off at the chunk's end.
    #[inline]
    pub(crate) fn memory(self, slices: Range<usize>) -> NonNull<[u8]> {
        let end = slices.end.min(self.slices());
        let (first, bytes) = (slices.start.min(end), self.slice().bytes());
        // SAFETY: the slice is in the chunk, or just after it.
        let start = unsafe { self.start().add(self.geometry.header_bytes() + first * bytes) };
        NonNull::slice_from_raw_parts(start, (end - first) * bytes)
    }

    pub(crate) fn owner(self) -> annotate::Owner {
        annotate::Owner(self.start())
    }

    /// # Safety
    /// `index` is below `slices()`.
    #[inline]
    pub(super) unsafe fn descriptor(self, index: usize) -> NonNull<u8> {
        // SAFETY: the header has room for a descriptor for each slice.
        unsafe { self.start().add((1 + index) * Self::DESCRIPTOR_BYTES) }
    }

    /// Where the bitmap of a span that starts at this slice starts, from the start of the chunk.
    #[inline]
    pub(super) fn bitmap_offset(self, index: usize) -> usize {
        let bytes = self.slice().bitmap_bytes();
        let lines = if bytes > LINE_BYTES {
            self.slices().next_multiple_of(GROUP_SLICES)
        } else {
            self.slices()
        };
        let group =
            self.geometry.header_bytes() - (lines - index / GROUP_SLICES * GROUP_SLICES) * bytes;
        group + index % GROUP_SLICES * bytes.min(LINE_BYTES)
    }

    /// The references must not outlast the chunk, just as the handle must not.
    #[inline(always)]
    fn all_tags<'a>(self) -> &'a [Tag] {
        let slices = (self.geometry.header + self.geometry.usable) as usize;
        // SAFETY: the header's invariant.
        unsafe { NonNull::slice_from_raw_parts(self.tags, slices).as_ref() }
    }

    #[inline]
    pub(super) fn tags<'a>(self, slices: Range<usize>) -> &'a [Tag] {
        let usable = self.all_tags().get(self.geometry.header as usize..);
        usable.and_then(|tags| tags.get(slices)).unwrap_or_default()
    }

    /// The tag of the slice that `address` is in, if that is in this chunk.
    #[inline(always)]
    pub(crate) fn tag_of<'a>(self, address: usize) -> Option<&'a Tag> {
        self.all_tags().get(self.slice().within(address.wrapping_sub(self.start().addr().get())))
    }
}

/// The pages of bitmaps, which the process-wide heap accounts for and releases.
#[cfg(feature = "std")]
impl Chunk {
    pub(crate) const GROUP_SLICES: usize = GROUP_SLICES;
    pub(crate) const PLANE_BYTES: usize = PLANE_BYTES;

    /// For each group of slices, how many of its planes have been touched.
    ///
    /// # Safety
    /// The chunk's geometry is from `Geometry::around`.
    pub(crate) unsafe fn planes_in_use<'a>(self) -> &'a [AtomicU8] {
        // SAFETY: such a header has these bytes after its descriptors, and started out zeroed.
        unsafe {
            let first = self.start().add(self.geometry.descriptors_end());
            NonNull::slice_from_raw_parts(first.cast(), self.geometry.groups()).as_ref()
        }
    }

    /// All the planes of some groups.
    ///
    /// # Safety
    /// As for `planes_in_use`, and the groups are the chunk's.
    pub(crate) unsafe fn planes(self, groups: Range<usize>) -> NonNull<[u8]> {
        // SAFETY: the line is in the header.
        let start = unsafe { self.start().add(self.bitmap_offset(groups.start * GROUP_SLICES)) };
        NonNull::slice_from_raw_parts(
            start,
            groups.len() * GROUP_SLICES * self.slice().bitmap_bytes(),
        )
    }
}
