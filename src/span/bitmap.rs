//! A span: a run that holds blocks of one class, with a bit for each that is set while it is free.
//!
//! Nothing here touches a block. So a free costs no cache miss in the block, blocks are handed out in
//! address order whatever order they came back in, and a block that comes back twice is caught.

use core::mem::MaybeUninit;
use core::ptr::NonNull;

use super::chunk::{Chunk, LINE_BYTES, PLANE_BYTES};
use super::row::{list_row, row_after};
use super::run::Run;
use super::slice::SliceSize;
use crate::block::{Block, BlockRange, CACHE_LINE, SizeClass};

const WORD_BITS: usize = u64::BITS as usize;
const LINE_WORDS: usize = LINE_BYTES / size_of::<u64>();

/// Invariant: the run's bitmap has `capacity` bits, of which `free` are set. Whoever holds the span
/// owns the bitmap.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Span(pub(super) Run);

/// Invariant: it points to the first word of the bitmap of a span that its user holds.
#[derive(Clone, Copy)]
struct Bitmap(NonNull<u64>);

impl Bitmap {
    /// # Safety
    /// The bitmap has this word, and no other reference to it is in use.
    #[inline(always)]
    unsafe fn word<'a>(self, index: usize) -> &'a mut MaybeUninit<u64> {
        let offset = index / LINE_WORDS * PLANE_BYTES + index % LINE_WORDS * size_of::<u64>();
        // SAFETY: passed on to the caller.
        unsafe { self.0.byte_add(offset).cast().as_mut() }
    }

    /// # Safety
    /// As for `word`, and `Span::new` has written it.
    #[inline(always)]
    unsafe fn bits<'a>(self, index: usize) -> &'a mut u64 {
        // SAFETY: passed on to the caller.
        unsafe { self.word(index).assume_init_mut() }
    }
}

impl Span {
    /// The most blocks that a span's bitmap has room for.
    #[inline]
    const fn most_blocks(slice: SliceSize) -> usize {
        if slice.bitmap_bytes() == 0 { WORD_BITS } else { slice.bitmap_bytes() * 8 }
    }

    /// How many slices to make a span of: enough for `blocks`, and more if that wastes less.
    #[inline]
    pub(crate) fn slices_for(class: SizeClass, blocks: usize, slice: SliceSize) -> usize {
        // Small slices mean a small heap, where a short span matters more than a full one.
        let tolerance = if slice.bytes() < 4096 { 8 } else { 32 };
        let mut slices = slice.holding(class.size() * blocks.min(Self::most_blocks(slice) / 2));
        while slices * slice.bytes() % class.size() * tolerance > slices * slice.bytes() {
            slices += 1;
        }
        slices
    }

    #[inline]
    fn capacity_of(run: Run, class: SizeClass) -> usize {
        let blocks = run.memory().len() as u32 / class.size() as u32;
        Self::most_blocks(run.chunk().slice()).min(blocks as usize)
    }

    /// How many planes of bitmaps `new` would write to.
    #[cfg(feature = "std")]
    #[inline]
    pub(crate) fn planes_for(run: Run, class: SizeClass) -> usize {
        let capacity = Self::capacity_of(run, class);
        if capacity > WORD_BITS { capacity.div_ceil(LINE_WORDS * WORD_BITS) } else { 0 }
    }

    /// Makes the run a span of free blocks. This may fault in a page of bitmaps.
    ///
    /// # Safety
    /// The caller took the run from a page heap, it is large enough for one block, and it holds
    /// only zeros if `is_zeroed`.
    #[inline]
    pub(crate) unsafe fn new(run: Run, class: SizeClass, is_zeroed: bool) -> Self {
        let capacity = Self::capacity_of(run, class);
        let offset = if capacity > WORD_BITS {
            run.chunk().bitmap_offset(run.index()) - (1 + run.index()) * Chunk::DESCRIPTOR_BYTES
        } else {
            core::mem::offset_of!(super::run::Descriptor, word)
        };
        run.bitmap_offset.set(offset as u32);
        run.capacity.set(capacity as u16);
        run.free.set(capacity as u16);
        run.starts_zeroed.set(is_zeroed);
        run.released_pages.set(0);
        let spare =
            if class.is_staggered() { run.memory().len() - capacity * class.size() } else { 0 };
        let (span, lead) = (Self(run), run.stagger((spare / CACHE_LINE + 1).min(64)) * CACHE_LINE);
        // SAFETY: the bitmap has room for the capacity, the run for the lead, and the tags are the run's.
        unsafe {
            let start = run.start().add(lead);
            for index in 0..capacity.div_ceil(WORD_BITS) {
                let bits = (capacity - index * WORD_BITS).min(WORD_BITS);
                span.bitmap().word(index).write(u64::MAX >> (WORD_BITS - bits));
            }
            run.tags().iter().for_each(|tag| tag.assign(run.0.cast(), start));
        }
        span
    }

    /// Where its first block is.
    #[inline(always)]
    pub(super) fn start(self) -> NonNull<u8> {
        // SAFETY: a span has a slice, whose tag `new` has assigned.
        unsafe { NonNull::new_unchecked(self.0.tags().first().unwrap_unchecked().base()) }
    }

    #[inline(always)]
    fn bitmap(self) -> Bitmap {
        // SAFETY: `new` set the offset to a place in the chunk.
        Bitmap(unsafe { self.0.0.byte_add(self.0.bitmap_offset.get() as usize) }.cast())
    }

    #[inline(always)]
    pub(super) fn capacity(self) -> usize {
        usize::from(self.0.capacity.get())
    }

    #[inline(always)]
    pub(super) fn free(self) -> usize {
        usize::from(self.0.free.get())
    }

    /// Fills `blocks` from its end with the lowest free blocks. Returns whether they are zeroed.
    ///
    /// # Safety
    /// The span is of this class and shard, and has that many free blocks, at least one.
    #[inline]
    pub(super) unsafe fn take(
        self,
        (class, shard): (SizeClass, u8),
        blocks: &mut [MaybeUninit<Block>],
    ) -> bool {
        let (run, bitmap, size) = (self.0, self.bitmap(), class.size());
        let (start, tags) = (self.start(), run.tags());
        run.free.update(|free| free - blocks.len() as u16);
        let (mut word, mut left) = (0, blocks.len());
        let mut last;
        // SAFETY: there are enough bits set, each for a block of the span.
        unsafe {
            'words: loop {
                while *bitmap.bits(word) == 0 {
                    word += 1;
                }
                let (place, first) = (bitmap.bits(word), start.add(word * WORD_BITS * size));
                let mut bits = core::mem::take(place);
                // Untouched spans are all such rows, which need no looking at each bit.
                let (lowest, row) = (bits.trailing_zeros(), bits.leading_ones());
                if lowest + row == u64::BITS {
                    let count = (row as usize).min(left - 1);
                    let places = blocks.get_unchecked_mut(left - count..left);
                    list_row(first.add(lowest as usize * size), size, places);
                    bits = u64::MAX.unbounded_shl(lowest + count as u32);
                    left -= count;
                }
                while bits != 0 {
                    last = bits.trailing_zeros() as usize;
                    bits &= bits - 1;
                    left -= 1;
                    blocks.get_unchecked_mut(left).write(Block::new(first.add(last * size)));
                    if left == 0 {
                        *place = bits;
                        break 'words;
                    }
                }
            }
            let (carved, end) =
                (tags.first().map_or(0, |tag| tag.carved()), word * WORD_BITS + last + 1);
            if end > carved {
                tags.iter().for_each(|tag| tag.set_span(class, shard, end));
            }
            run.starts_zeroed.get() && end == carved + blocks.len()
        }
    }

    /// Takes back the block with this index, unless it is free already.
    ///
    /// # Safety
    /// The span has that block.
    #[inline(always)]
    pub(super) unsafe fn give(self, index: usize) -> bool {
        // SAFETY: the index is below the capacity.
        let word = unsafe { self.bitmap().bits(index / WORD_BITS) };
        let bit = 1 << (index % WORD_BITS);
        if *word & bit != 0 {
            return false;
        }
        *word |= bit;
        self.0.free.update(|free| free + 1);
        true
    }

    /// Takes back the leading ones of `others` that share a word of the bitmap with the block before
    /// them, as blocks that are freed together often do. It stops at one that is free already, and
    /// returns how many it took. Being out of line leaves the caller its registers.
    ///
    /// # Safety
    /// The span is of the class, and has handed out the block, which has that index.
    #[inline(never)]
    pub(super) unsafe fn give_neighbours(
        self,
        class: SizeClass,
        (block, index): (Block, usize),
        others: &[Block],
    ) -> usize {
        let first = index / WORD_BITS * WORD_BITS;
        // SAFETY: the index is below the capacity, and the block has its span's provenance.
        let (word, neighbours) = unsafe {
            let start = block.start().as_ptr().wrapping_sub((index - first) * class.size());
            let count = (self.capacity() - first).min(WORD_BITS);
            (self.bitmap().bits(index / WORD_BITS), BlockRange::new(start, class.stride(), count))
        };
        let (mut bits, mut count) = (*word, 0);
        if let Some((row, len)) = row_after((block, index - first), neighbours, others)
            && bits & row == 0
        {
            (bits, count) = (bits | row, len);
        }
        while let Some(next) = others.get(count)
            && let Some(bit) = neighbours.index_of(next.address())
            && let more = bits | 1 << (bit % WORD_BITS)
            && more != bits
        {
            (bits, count) = (more, count + 1);
        }
        *word = bits;
        self.0.free.update(|free| free + count as u16);
        count
    }

    /// Makes an empty span a plain run again.
    #[inline]
    pub(super) fn retire(self) -> Run {
        self.0.tags().iter().for_each(|tag| tag.clear());
        self.0
    }

    /// Whether the block with this index is free. Beyond the capacity, all are.
    #[cfg(feature = "std")]
    pub(super) fn is_free(self, index: usize) -> bool {
        // SAFETY: the index is below the capacity.
        index >= self.capacity()
            || *unsafe { self.bitmap().bits(index / WORD_BITS) } >> (index % WORD_BITS) & 1 == 1
    }

    /// Visits the words of the bitmap, which may change, and counts the free blocks again.
    #[cfg(feature = "std")]
    pub(super) fn rewrite(self, mut visit: impl FnMut(usize, &mut u64)) {
        let free = (0..self.capacity().div_ceil(WORD_BITS)).map(|index| {
            // SAFETY: the bitmap has this word.
            let bits = unsafe { self.bitmap().bits(index) };
            visit(index, bits);
            bits.count_ones() as u16
        });
        self.0.free.set(free.sum());
    }
}

/// Whether two blocks of a class may have their bits in one word.
#[inline(always)]
pub(super) fn are_near(one: Block, other: Block, class: SizeClass) -> bool {
    let reach = WORD_BITS * class.size();
    other.address().wrapping_sub(one.address()).wrapping_add(reach) < 2 * reach
}
