//! The spans of one class.

use core::cell::Cell;
use core::mem::MaybeUninit;

use super::bitmap::{Span, are_near};
use super::list::List;
use super::run::Run;
use super::tag::Tag;
use crate::block::{Block, SizeClass};

/// The runs of spans that have had all their blocks back, on their way to a page heap.
pub(crate) struct Emptied(List);

impl Emptied {
    pub(crate) const fn new() -> Self {
        Self(List::new())
    }
}

impl Iterator for Emptied {
    type Item = Run;

    #[inline]
    fn next(&mut self) -> Option<Run> {
        self.0.first().inspect(|&run| self.0.remove(run))
    }
}

/// Invariant: `partial` lists exactly its spans that have a free block, and no span of its has all
/// free but one just added. The counts are sums over all its spans.
pub(crate) struct CentralList {
    pub(super) partial: List,
    capacity: Cell<usize>,
    pub(super) free: Cell<usize>,
    #[cfg(feature = "std")]
    pub(super) released_pages: Cell<usize>,
}

// SAFETY: the handles lead to spans that the list owns, whichever thread holds it.
unsafe impl Send for CentralList {}

impl CentralList {
    pub(crate) const fn new() -> Self {
        Self {
            partial: List::new(),
            capacity: Cell::new(0),
            free: Cell::new(0),
            #[cfg(feature = "std")]
            released_pages: Cell::new(0),
        }
    }

    pub(crate) fn capacity(&self) -> usize {
        self.capacity.get()
    }

    /// Blocks that are neither live nor in a cache.
    #[inline]
    pub(crate) fn free(&self) -> usize {
        self.free.get()
    }

    /// Lets go of every span, for `PageHeap::vacate`. None may have released pages.
    #[inline]
    pub(crate) fn clear(&self) {
        self.partial.clear();
        self.capacity.set(0);
        self.free.set(0);
    }

    /// # Safety
    /// The span is new and of this list's class, and `take` is called next.
    #[inline]
    pub(crate) unsafe fn add(&self, span: Span) {
        self.capacity.update(|total| total + span.capacity());
        self.free.update(|total| total + span.capacity());
        self.partial.push_front(span.0);
    }

    /// Fills the start of `blocks` with as many as there are, the one to use first last. Returns how
    /// many, and whether all are zeroed.
    ///
    /// # Safety
    /// The class and the shard are this list's.
    #[inline]
    pub(crate) unsafe fn take(
        &self,
        owner: (SizeClass, u8),
        blocks: &mut [MaybeUninit<Block>],
    ) -> (usize, bool) {
        let count = blocks.len().min(self.free());
        self.free.update(|total| total - count);
        let (mut unfilled, mut are_zeroed) = (&mut blocks[..count], true);
        while !unfilled.is_empty()
            && let Some(span) = self.partial.first().map(Span)
        {
            let rest = unfilled.len().saturating_sub(span.free());
            let (rest, part) = unfilled.split_at_mut(rest);
            self.count_as_resident(span);
            // SAFETY: the span is this list's, and has that many free blocks.
            are_zeroed &= unsafe { span.take(owner, part) };
            if span.free() == 0 {
                self.partial.remove(span.0);
            }
            unfilled = rest;
        }
        (count, are_zeroed)
    }

    /// Takes back blocks until one is not this list's, or is free already. Returns how many it took.
    ///
    /// # Safety
    /// The class and the shard are this list's, and `tag_of` gives only tags of its heap.
    #[inline(never)]
    pub(crate) unsafe fn give<'a>(
        &self,
        (class, shard): (SizeClass, u8),
        blocks: &[Block],
        tag_of: impl Fn(usize) -> Option<&'a Tag>,
        emptied: &Emptied,
    ) -> usize {
        let mut rest = blocks.iter();
        while let Some(block) = rest.clone().next()
            && let Some(tag) = tag_of(block.address())
            && let Some(range) = tag.blocks_in(class, shard)
            && let Some(index) = range.index_of(block.address())
            // SAFETY: the tag is that of one of this list's spans, which only this list's holder can
            // retire, and the index is of one of its blocks.
            && let span = Span(unsafe { Run::of(tag) })
            // SAFETY: as above.
            && unsafe { span.give(index) }
        {
            rest.next();
            let free_before = span.free() - 1;
            if rest.clone().next().is_some_and(|&next| are_near(*block, next, class)) {
                // SAFETY: as above, and it takes no more blocks than there are.
                rest = unsafe {
                    let given = span.give_neighbours(class, (*block, index), rest.as_slice());
                    rest.as_slice().get_unchecked(given..).iter()
                };
            }
            if free_before == 0 || span.free() == span.capacity() {
                self.refile(span, free_before, emptied);
            }
        }
        let given = blocks.len() - rest.len();
        self.free.update(|total| total.wrapping_add(given));
        given
    }

    /// Files a span that has had blocks back, or lets go of it if that was all of them. The caller
    /// counts those blocks, before or after.
    #[inline(never)]
    pub(super) fn refile(&self, span: Span, free_before: usize, emptied: &Emptied) {
        if span.free() < span.capacity() {
            if free_before == 0 && span.free() > 0 {
                self.partial.push_back(span.0);
            }
            return;
        }
        if free_before > 0 {
            self.partial.remove(span.0);
        }
        self.count_as_resident(span);
        self.capacity.update(|total| total - span.capacity());
        self.free.update(|total| total.wrapping_sub(span.capacity()));
        emptied.0.push_back(span.retire());
    }

    #[inline]
    fn count_as_resident(&self, span: Span) {
        span.0.is_idle.set(false);
        #[cfg(feature = "std")]
        self.released_pages.update(|total| total - usize::from(span.0.released_pages.take()));
    }
}

/// What only the process-wide heap needs.
#[cfg(feature = "std")]
impl CentralList {
    pub(crate) fn released_pages(&self) -> usize {
        self.released_pages.get()
    }

    /// Whether the block is a free one of the tag's span.
    ///
    /// # Safety
    /// The class and the shard are this list's.
    pub(crate) unsafe fn has(
        &self,
        (tag, class, shard): (&Tag, SizeClass, u8),
        block: Block,
    ) -> bool {
        let index = tag.blocks_in(class, shard).and_then(|range| range.index_of(block.address()));
        // SAFETY: the tag is that of one of this list's spans.
        index.is_some_and(|index| Span(unsafe { Run::of(tag) }).is_free(index))
    }
}
