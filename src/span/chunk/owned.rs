//! What only the owned pools need: *open* spans, which have tags but no bitmap yet, and *compact*
//! chunks, which keep no room for bitmaps. There a span of over 64 blocks ends with its own.

use super::{Chunk, Geometry, SliceSize};
use crate::block::{SizeClass, annotate};
use crate::span::{Fit, PageHeap, Run, Span, Tag, Vacancy};

const TAG_BYTES: usize = size_of::<Tag>();
const COMPACT_BYTES: usize = Chunk::DESCRIPTOR_BYTES + TAG_BYTES;

impl Geometry {
    /// `bytes_for`, of a compact chunk.
    pub(crate) const fn compact_bytes_for(usable: usize, slice: SliceSize) -> usize {
        let header = Chunk::DESCRIPTOR_BYTES + usable * COMPACT_BYTES;
        (usable + header.div_ceil(slice.bytes() - TAG_BYTES)) * slice.bytes()
    }

    /// The size of the compact chunk whose header just fills one slice.
    pub(crate) const fn least_full(slice: SliceSize) -> usize {
        let usable = (slice.bytes() - Chunk::DESCRIPTOR_BYTES - TAG_BYTES) / COMPACT_BYTES;
        (1 + usable) * slice.bytes()
    }

    /// `within`, for a compact chunk. The header's own slices have no descriptors.
    pub(crate) fn compact_within(len: usize, slice: SliceSize) -> Option<Self> {
        let slices = slice.within(len.min(Chunk::MAX_BYTES));
        let header = (Chunk::DESCRIPTOR_BYTES + slices * COMPACT_BYTES)
            .div_ceil(slice.bytes() + Chunk::DESCRIPTOR_BYTES);
        let usable = slices.checked_sub(header).filter(|&usable| usable > 0)?;
        Some(Self { slice, header: header as u32, usable: usable as u32 })
    }

    #[inline]
    fn is_compact(self) -> bool {
        let tags_end = self.descriptors_end() + (self.header + self.usable) as usize * TAG_BYTES;
        tags_end + self.usable as usize * self.slice.bitmap_bytes() > self.header_bytes()
    }
}

impl Span {
    /// How many blocks a span of `bytes` has, and how many bytes of bitmap at its end.
    #[inline]
    pub(crate) fn shape(
        (bytes, slice): (usize, SliceSize),
        class: SizeClass,
        is_compact: impl FnOnce() -> bool,
    ) -> (usize, usize) {
        let fitting = |bytes: usize| (bytes as u32 / class.size() as u32) as usize;
        let blocks = fitting(bytes).min(slice.bytes().max(512) / 8);
        // The test that is the same for every class goes first, since it is the one to predict well.
        let bitmap = if is_compact() && blocks > 64 { blocks.div_ceil(64) * 8 } else { 0 };
        (if bitmap > 0 { blocks.min(fitting(bytes - bitmap)) } else { blocks }, bitmap)
    }

    #[inline]
    fn shape_of(run: Run, class: SizeClass) -> (usize, usize) {
        let (slice, geometry) = (run.chunk().slice(), &run.chunk().geometry);
        Self::shape((run.slices() * slice.bytes(), slice), class, || geometry.is_compact())
    }

    /// Makes the run an open span, whose tags pass all its blocks, and returns how many those are.
    ///
    /// # Safety
    /// As for `new`.
    #[inline(always)]
    pub(crate) unsafe fn open(run: Run, class: SizeClass) -> usize {
        let ((blocks, _), start) = (Self::shape_of(run, class), run.start());
        for tag in run.tags() {
            // SAFETY: the tag is the run's, which has so many blocks.
            unsafe {
                tag.assign(run.0.cast(), start);
                tag.set_span(class, 0, blocks);
            }
        }
        blocks
    }

    /// `new`, for an open span in any chunk.
    ///
    /// # Safety
    /// The span is the caller's, and of this class.
    pub(crate) unsafe fn close(run: Run, class: SizeClass) -> Self {
        // SAFETY: the caller's promise. `shape` keeps the blocks clear of the bitmap, which is one
        // line at most, and aligned as the span's end is.
        unsafe {
            let (blocks, bytes @ 1..) = Self::shape_of(run, class) else {
                return Self::new(run, class, false);
            };
            let bitmap = run.start().add(run.memory().len() - bytes);
            annotate::expose(bitmap, bytes);
            for word in 0..bytes / 8 {
                let clear = 64 - blocks.saturating_sub(word * 64).min(64);
                bitmap.cast().add(word).write(u64::MAX.unbounded_shr(clear as u32));
            }
            run.bitmap_offset.set((bitmap.addr().get() - run.0.addr().get()) as u32);
            run.capacity.set(blocks as u16);
            run.free.set(blocks as u16);
            run.starts_zeroed.set(false);
            Self(run).retire();
            Self(run)
        }
    }

    /// Makes an open span that has no block out a plain run again.
    pub(crate) fn discard(run: Run) -> Run {
        Self(run).retire()
    }
}

impl PageHeap {
    /// `vacate`, but for each span that `is_kept`, which is told its class and its address.
    ///
    /// # Safety
    /// As for `vacate`, of all else in the chunk.
    pub(crate) unsafe fn vacate_unless(
        &self,
        (chunk, vacancy): (Chunk, Vacancy),
        is_kept: impl Fn(SizeClass, usize) -> bool,
    ) {
        let mut index = 0;
        while let Some(mut run) = Run::at(chunk, index) {
            let (fit, address) = (run.tags().first().and_then(Tag::fit), run.start().addr().get());
            if fit.is_some_and(|fit| !matches!(fit, Fit::Class(class) if is_kept(class, address))) {
                // SAFETY: the caller gives up all that the run held.
                run = unsafe { self.put(Span::discard(run), vacancy) };
            }
            index = run.range().end;
        }
    }
}
