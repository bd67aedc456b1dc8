//! Freeing all of a shard's blocks at once.

use super::{Shard, VACANT};
use crate::block::{SizeClass, annotate};

impl Shard {
    /// Frees every block. The open spans stay with their classes, unless they could stand in the way
    /// of too much of a bounded pool.
    ///
    /// # Safety
    /// None of the blocks is used again.
    #[inline]
    pub(crate) unsafe fn reset(&self) {
        self.used.for_each(|class| self.caches[class].rewind());
        let all_are_open = self.listed.is_empty() && self.large.totals() == [0, 0];
        // Opening spans is most of the cost of a short request. A long one has less to gain from
        // keeping them, and leaves them further in, where they cut off more.
        let (usable, part) = (self.pages.usable_slices(), if all_are_open { 4 } else { 16 });
        let keeps_spans = self.pages.reserved_bytes() <= self.bound.get() / part
            || self.has_run(usable - usable / part);
        if !keeps_spans || !all_are_open {
            // SAFETY: passed on to the caller.
            unsafe { self.vacate(keeps_spans) };
        }
        for chunk in self.pages.chunks().take_while(|_| annotate::ACTIVE) {
            let area = chunk.memory(0..chunk.slices());
            annotate::area_released(chunk.owner(), area.cast(), area.len());
            annotate::area_acquired(chunk.owner(), area.cast(), area.len());
        }
    }

    /// # Safety
    /// As for `reset`, and the caches are rewound.
    #[inline(never)]
    unsafe fn vacate(&self, keeps_spans: bool) {
        self.return_fresh();
        self.listed.for_each(|class| self.lists[class].clear());
        self.listed.clear();
        self.large.clear();
        if !keeps_spans {
            self.used.for_each(|class| self.caches[class].close());
            self.used.clear();
        }
        let is_open = |class: SizeClass, start| self.caches[class].span_start(class) == Some(start);
        for chunk in self.pages.chunks() {
            // SAFETY: the caller's promise, and nothing leads to the runs that are not kept.
            unsafe {
                if keeps_spans {
                    self.pages.vacate_unless((chunk, VACANT), is_open);
                } else {
                    self.pages.vacate(chunk, VACANT);
                }
            }
        }
    }
}
