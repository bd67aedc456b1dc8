//! Opening and closing spans.
//!
//! A class's newest span is *open*: its cache hands the blocks out in order, and it has no bitmap and
//! no place on the central list. That makes it cheap to start, and to start again after a reset. It
//! is *closed*, and so becomes a span like any other, before any block of its class goes home, and
//! when the class needs another.

use core::iter::successors;
use core::mem::MaybeUninit;

use super::Shard;
use crate::block::SizeClass;
use crate::pool::classed::cache::BATCH;
use crate::span::{CentralList, Run, Span};

/// Spans double up to this length, within which any class has one with nothing left over. A block
/// of 32 KiB or more has a span to itself.
const SPAN_SLICES: usize = 15;

impl Shard {
    /// Takes a run for the class's next span. Its first is as short as can be, unless that wastes
    /// what counts against a bound.
    #[inline(always)]
    pub(super) fn take_run_for(&self, class: SizeClass) -> Option<Run> {
        let (slice, held) = (self.slice.get(), self.lists[class].capacity() * class.size());
        let mut most = slice.holding(class.size());
        if self.is_bounded() {
            most = Span::slices_for(class, 1, slice);
        }
        if held > 0 {
            // Under a bound, the unused ends of all the classes' spans must add up to little.
            let share = (held / 3).clamp(self.bound.get() / 256, self.bound.get() / 16);
            let bytes = held.saturating_mul(2).min(share);
            most = self.fullest(class, slice.holding(bytes).min(SPAN_SLICES).max(most))?;
        }
        self.take_run(most).or_else(|| self.take_shorter_run(class, most))
    }

    #[cold]
    fn take_shorter_run(&self, class: SizeClass, refused: usize) -> Option<Run> {
        let shorter = |&slices: &usize| self.fullest(class, slices - 1);
        successors(shorter(&refused), shorter).find_map(|slices| self.take_run(slices))
    }

    /// The length of up to `most` slices that has the most blocks to a slice, if any has a block.
    #[inline(never)]
    fn fullest(&self, class: SizeClass, most: usize) -> Option<usize> {
        let slice = self.slice.get();
        let with_blocks = |slices: usize| {
            (slices, Span::shape((slices * slice.bytes(), slice), class, || self.is_bounded()).0)
        };
        let lengths = (slice.holding(class.size())..most + 1).map(with_blocks);
        lengths.max_by(|a, b| (a.1 * b.0).cmp(&(b.1 * a.0))).map(|(slices, _)| slices)
    }

    /// Makes the run the class's open span.
    ///
    /// # Safety
    /// The class has none. The run is the shard's and the caller's to give, and holds a block.
    #[inline(always)]
    pub(super) unsafe fn open(&self, run: Run, class: SizeClass) {
        self.used.insert(class);
        // SAFETY: the caller's promise, and the span has so many blocks.
        unsafe { self.caches[class].open(run.start(), Span::open(run, class), class) };
    }

    /// Closes the class's open span, if it has one. One that has handed out nothing becomes vacant.
    #[inline]
    pub(super) fn close(&self, class: SizeClass) {
        if self.caches[class].span_blocks() > 0 {
            self.close_span(class);
        }
    }

    #[inline(never)]
    fn close_span(&self, class: SizeClass) {
        let (cache, run) = (&self.caches[class], self.open_run(class));
        // SAFETY: the run is the class's open span, which the cache lets go of next.
        unsafe {
            match run {
                Some(run) if cache.carved() > 0 => {
                    self.listed.insert(class);
                    self.enlist(run, class, &self.lists[class]);
                }
                _ => self.put_run(run.map(Span::discard)),
            }
        }
        cache.close();
    }

    pub(super) fn open_run(&self, class: SizeClass) -> Option<Run> {
        let tag = self.tag(self.caches[class].span_start(class)?)?;
        // SAFETY: the tag is that of the open span's first slice.
        Some(unsafe { Run::of(tag) })
    }

    /// Gives an open span its bitmap, in which the blocks that it has handed out are taken. A list
    /// has no span that is all free, so at least one is.
    ///
    /// # Safety
    /// The run is the class's open span, and the list is for that class.
    pub(super) unsafe fn enlist(&self, run: Run, class: SizeClass, list: &CentralList) {
        let (mut left, mut places) =
            (self.caches[class].carved().max(1), [MaybeUninit::uninit(); BATCH]);
        // SAFETY: the caller's promise. A list takes the lowest blocks of the span added last.
        unsafe {
            list.add(Span::close(run, class));
            while left > 0 {
                let count = left.min(BATCH);
                list.take((class, 0), &mut places[..count]);
                left -= count;
            }
        }
    }
}
