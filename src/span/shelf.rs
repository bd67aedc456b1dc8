//! The spans of one class.

use core::cell::Cell;

use super::descriptor::Span;
use super::list::SpanList;
use crate::block::{Block, Run, SizeClass};
use crate::report::{Fault, FirstFault};

/// Invariant: `stocked` lists exactly the shelf's spans that are not exhausted. `capacity` and `out`
/// are sums over all its spans.
pub(crate) struct Shelf {
    stocked: SpanList,
    capacity: Cell<usize>,
    out: Cell<usize>,
}

// SAFETY: the handles lead to spans that the shelf owns, whichever thread holds it.
unsafe impl Send for Shelf {}

/// Blocks taken from a shelf. Linking the fresh ones may fault pages in, so it waits until the
/// shelf is unlocked.
///
/// Invariant: the supply owns `used`, and the `fresh.1` blocks of `class` from `fresh.0` on.
pub(crate) struct Supply {
    class: SizeClass,
    used: Option<Run>,
    fresh: Option<(Block, usize)>,
}

impl Supply {
    #[inline]
    pub(crate) fn link(self) -> Option<Run> {
        // SAFETY: the struct's invariant.
        let fresh = self.fresh.map(|(first, n)| unsafe { Run::carve(first, self.class.size(), n) });
        match self.used {
            Some(used) => Some(used.then(fresh)),
            None => fresh,
        }
    }
}

impl Shelf {
    pub(crate) const fn new() -> Self {
        Self { stocked: SpanList::new(), capacity: Cell::new(0), out: Cell::new(0) }
    }

    pub(crate) fn capacity(&self) -> usize {
        self.capacity.get()
    }

    /// Blocks that are live or in a cache.
    pub(crate) fn out(&self) -> usize {
        self.out.get()
    }

    /// Makes a span of `run`.
    ///
    /// # Safety
    /// As for `Span::assign`. `class` and `shard` are this shelf's.
    #[inline]
    pub(crate) unsafe fn add(&self, run: Span, class: SizeClass, shard: u8) {
        // SAFETY: passed on to the caller.
        unsafe { run.assign(class, shard) };
        self.capacity.update(|total| total + run.capacity());
        self.stocked.push(run);
    }

    /// Takes up to `want` blocks.
    ///
    /// # Safety
    /// `class` is this shelf's.
    #[inline]
    pub(crate) unsafe fn take(&self, class: SizeClass, want: usize, faults: &FirstFault) -> Supply {
        let mut supply = Supply { class, used: None, fresh: None };
        let mut need = want;
        while need > 0
            && let Some(span) = self.stocked.first()
        {
            // Splitting a free list means walking it, which only the first span is worth.
            if need < want && span.free_len() > need {
                break;
            }
            let out_before = span.out();
            span.prefetch_links(class, span.free_len().min(need));
            if let Some(run) = span.take_free(class, need, faults) {
                need -= run.len();
                supply.used = Some(match supply.used {
                    Some(earlier) => earlier.then(Some(run)),
                    None => run,
                });
            } else if let Some(fresh) = span.carve(class, need) {
                supply.fresh = Some(fresh);
                need = 0;
            }
            self.out.update(|total| total + span.out() - out_before);
            if span.is_exhausted() {
                self.stocked.remove(span);
            }
        }
        supply
    }

    /// Takes back blocks of `span`. If that empties it, it leaves the shelf and is returned.
    ///
    /// # Safety
    /// The span is this shelf's, and the run's blocks are that span's.
    #[inline]
    pub(crate) unsafe fn take_back(
        &self,
        span: Span,
        run: Run,
        faults: &FirstFault,
    ) -> Option<Span> {
        let (address, len) = (run.first().address(), run.len());
        let was_stocked = !span.is_exhausted();
        if let Err(kind) = span.take_back(run) {
            faults.note(Fault::new(kind, address));
            return None;
        }
        self.out.update(|total| total - len);
        if span.out() > 0 {
            if !was_stocked {
                self.stocked.push(span);
            }
            return None;
        }
        if was_stocked {
            self.stocked.remove(span);
        }
        self.capacity.update(|total| total - span.capacity());
        span.retire();
        Some(span)
    }

    #[cfg(feature = "__testing")]
    pub(super) fn stocked(&self) -> impl Iterator<Item = Span> {
        self.stocked.iter()
    }
}
