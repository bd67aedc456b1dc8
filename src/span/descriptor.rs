//! A run of slices: vacant in an arena, or a span, which is one fixed-block pool.

use core::cell::Cell;
use core::ops::Deref;
use core::ptr::NonNull;

use super::chunk::{Chunk, SliceSize};
use super::tag::Tag;
use crate::block::{Block, CACHE_LINE, Run, SizeClass, Slots, prefetch};
use crate::report::{Fault, FirstFault, MisuseKind};

/// Whether vacant slices have physical memory behind them.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub(crate) enum Residency {
    Dirty,
    #[cfg_attr(not(feature = "std"), allow(dead_code))]
    Clean,
}

/// Each slice has a descriptor, and a run is described by that of its first slice.
///
/// Invariants: `chunk` holds the descriptor, at `index`. `vacancy` belongs to the arena, and is set
/// only at the two ends of a vacant run. The other cells belong to whoever holds the run: the arena,
/// a shelf, or a thread carrying it between them. In a span, `free.len <= carved <= capacity`.
pub(crate) struct Descriptor {
    chunk: Chunk,
    pub(super) previous: Cell<Option<Span>>,
    pub(super) next: Cell<Option<Span>>,
    free: Cell<Option<Run>>,
    index: u32,
    slices: Cell<u32>,
    carved: Cell<u16>,
    capacity: Cell<u16>,
    shard: Cell<u8>,
    pub(super) vacancy: Cell<Option<Residency>>,
}

const _: () = assert!(size_of::<Descriptor>() <= Chunk::DESCRIPTOR_BYTES);

/// A handle to a run of slices.
///
/// Invariant: it points to a descriptor in a live chunk, with provenance over the chunk.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Span(NonNull<Descriptor>);

impl Deref for Span {
    type Target = Descriptor;

    #[inline(always)]
    fn deref(&self) -> &Descriptor {
        // SAFETY: the struct's invariant.
        unsafe { self.0.as_ref() }
    }
}

/// Runs of slices.
impl Span {
    /// Turns memory into a chunk, and returns all its usable slices as one run.
    ///
    /// # Safety
    /// As for `Chunk::format`.
    pub(crate) unsafe fn format_chunk(
        start: NonNull<u8>,
        len: usize,
        slice: SliceSize,
        tags: Option<NonNull<Tag>>,
    ) -> Self {
        // SAFETY: the caller's promise. Every index is below `slices()`.
        unsafe {
            let chunk = Chunk::format(start, len, slice, tags);
            for index in 0..chunk.slices() {
                chunk.descriptor(index).cast().write(Descriptor {
                    chunk,
                    previous: Cell::new(None),
                    next: Cell::new(None),
                    free: Cell::new(None),
                    index: index as u32,
                    slices: Cell::new((chunk.slices() - index) as u32),
                    carved: Cell::new(0),
                    capacity: Cell::new(0),
                    shard: Cell::new(0),
                    vacancy: Cell::new(None),
                });
            }
            Self(chunk.descriptor(chunk.first_usable()).cast())
        }
    }

    #[inline]
    pub(super) fn at(chunk: Chunk, index: usize) -> Option<Self> {
        // SAFETY: the index is in range, and `format_chunk` wrote every descriptor.
        (index < chunk.slices()).then(|| Self(unsafe { chunk.descriptor(index) }.cast()))
    }

    /// # Safety
    /// The tag's slice holds a block that is out.
    #[inline]
    pub(crate) unsafe fn of(tag: &Tag) -> Self {
        // SAFETY: the block keeps its span, and so the tag's invariant, in place.
        Self(unsafe { NonNull::new_unchecked(tag.descriptor()) }.cast())
    }

    #[inline]
    pub(crate) fn chunk(self) -> Chunk {
        self.chunk
    }

    #[inline]
    pub(super) fn index(self) -> usize {
        self.index as usize
    }

    #[inline]
    pub(crate) fn slices(self) -> usize {
        self.slices.get() as usize
    }

    #[inline]
    pub(super) fn set_slices(self, slices: usize) {
        self.slices.set(slices as u32);
    }

    #[inline]
    pub(crate) fn start(self) -> NonNull<u8> {
        // SAFETY: the slice is in the chunk.
        unsafe { self.chunk.start().add(self.index() * self.chunk.slice.bytes()) }
    }

    #[inline]
    pub(crate) fn len(self) -> usize {
        self.slices() * self.chunk.slice.bytes()
    }

    /// The descriptor of the run's last slice.
    #[inline]
    pub(super) fn last(self) -> Self {
        Self::at(self.chunk, self.index() + self.slices() - 1).unwrap_or(self)
    }

    /// Keeps the first `slices`, at least one, and returns any others as a run of their own.
    #[inline]
    pub(super) fn split(self, slices: usize) -> Option<Self> {
        let remaining = self.slices().checked_sub(slices).filter(|&n| n > 0)?;
        let rest = Self::at(self.chunk, self.index() + slices)?;
        rest.set_slices(remaining);
        self.set_slices(slices);
        Some(rest)
    }

    #[inline]
    fn tags<'a>(self) -> &'a [Tag] {
        self.chunk.tags().get(self.index()..self.index() + self.slices()).unwrap_or_default()
    }
}

/// Spans.
impl Span {
    /// How many slices to make a span of: enough for `blocks`, and more if that wastes less.
    #[inline]
    pub(crate) fn slices_for(class: SizeClass, blocks: usize, slice: SliceSize) -> usize {
        // Small slices mean a small heap, where a short span matters more than a full one.
        let tolerance = if slice.bytes() < 4096 { 8 } else { 32 };
        let mut slices = slice.holding(class.size() * blocks);
        while slices * slice.bytes() % class.size() * tolerance > slices * slice.bytes() {
            slices += 1;
        }
        slices
    }

    /// Makes the run a span with nothing carved.
    ///
    /// # Safety
    /// The caller took the run from an arena, and it is large enough for one block.
    #[inline]
    pub(super) unsafe fn assign(self, class: SizeClass, shard: u8) {
        self.capacity.set(u16::try_from(self.len() / class.size()).unwrap_or(u16::MAX));
        self.shard.set(shard);
        let distance = (self.start().addr().get() - self.0.addr().get()) as u32;
        for tag in self.tags() {
            // SAFETY: this is the span, and a vacant slice has nothing carved.
            unsafe { tag.assign(self.start(), distance) };
        }
    }

    /// Makes an empty span a plain run again.
    #[inline]
    pub(super) fn retire(self) {
        self.free.set(None);
        self.carved.set(0);
        self.tags().iter().for_each(Tag::clear);
    }

    #[inline]
    fn set_carved(self, class: SizeClass, carved: u16) {
        self.carved.set(carved);
        for tag in self.tags() {
            // SAFETY: the class and the count are the span's.
            unsafe { tag.set_carved(class, carved) };
        }
    }

    /// Which set of shelves the span belongs to.
    #[cfg(feature = "std")]
    #[inline]
    pub(crate) fn shard(self) -> u8 {
        self.shard.get()
    }

    #[inline]
    pub(super) fn capacity(self) -> usize {
        usize::from(self.capacity.get())
    }

    #[inline]
    pub(super) fn peek_free<R>(self, look: impl FnOnce(&Run) -> R) -> Option<R> {
        let free = self.free.take();
        let seen = free.as_ref().map(look);
        self.free.set(free);
        seen
    }

    #[inline]
    pub(super) fn free_len(self) -> usize {
        self.peek_free(Run::len).unwrap_or(0)
    }

    /// Blocks that are live or in a cache.
    #[inline]
    pub(super) fn out(self) -> usize {
        usize::from(self.carved.get()) - self.free_len()
    }

    #[inline]
    pub(super) fn is_exhausted(self) -> bool {
        self.out() == self.capacity()
    }

    /// Takes up to `most` blocks off the free list. A damaged list is abandoned.
    #[inline]
    pub(super) fn take_free(
        self,
        class: SizeClass,
        most: usize,
        faults: &FirstFault,
    ) -> Option<Run> {
        let free = self.free.take()?;
        if free.len() <= most {
            return Some(free);
        }
        // SAFETY: the span has carved that many blocks of its class.
        let slots =
            unsafe { Slots::new(self.start().as_ptr(), class.stride(), self.carved.get().into()) };
        let first = free.first().address();
        let Some((taken, rest)) = free.split(most, |address| slots.index_of(address).is_some())
        else {
            faults.note(Fault::new(MisuseKind::BrokenLink, first).in_blocks_of(class.size()));
            return None;
        };
        self.free.set(Some(rest));
        Some(taken)
    }

    /// Loads the links of all carved blocks in address order, if `free` of them are a good share.
    /// Following a shuffled list through cold memory would wait for each link in turn.
    #[inline]
    pub(super) fn prefetch_links(self, class: SizeClass, free: usize) {
        let (len, step) =
            (usize::from(self.carved.get()) * class.size(), class.size().max(CACHE_LINE));
        if free > 1 && free * step * 4 >= len {
            let start = self.start().as_ptr();
            (0..len).step_by(step).for_each(|offset| prefetch(start.wrapping_add(offset)));
        }
    }

    /// Claims up to `most` blocks that were never used, without touching them. Returns the first
    /// and how many.
    #[inline]
    pub(super) fn carve(self, class: SizeClass, most: usize) -> Option<(Block, usize)> {
        let carved = usize::from(self.carved.get());
        let count = most.min(self.capacity() - carved);
        (count > 0).then(|| {
            self.set_carved(class, (carved + count) as u16);
            // SAFETY: the block is within the span's capacity.
            (Block::new(unsafe { self.start().add(carved * class.size()) }), count)
        })
    }

    /// Takes back a run of this span's blocks, unless they cannot all be out.
    #[inline]
    pub(super) fn take_back(self, run: Run) -> Result<(), MisuseKind> {
        if self.peek_free(Run::first) == Some(run.first()) {
            return Err(MisuseKind::DoubleFree);
        }
        if run.len() > self.out() {
            return Err(MisuseKind::ExcessFree);
        }
        self.free.set(Some(run.then(self.free.take())));
        Ok(())
    }
}
