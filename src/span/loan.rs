//! The free blocks of a span, out on loan so that their pages can be released without a lock.

use core::ptr::NonNull;

use super::bitmap::Span;
use super::central_list::{CentralList, Emptied};
use crate::block::SizeClass;

/// Only so many of a span's pages are ever released.
const MOST_PAGES: usize = u8::MAX as usize;

/// Invariant: it owns the blocks whose bits are set in `bitmap`, which keep the span alive. No other
/// block is on a page that `is_free` marks.
pub(crate) struct Loan {
    span: Span,
    start: NonNull<u8>,
    bitmap: [u64; 64],
    page: usize,
    is_free: [bool; MOST_PAGES],
}

impl Loan {
    /// Each stretch of pages that holds no block in use.
    pub(crate) fn stretches(&self) -> impl Iterator<Item = NonNull<[u8]>> {
        let mut end = 0;
        self.is_free.chunk_by(bool::eq).filter_map(move |pages| {
            let len = pages.len() * self.page;
            end += len;
            // SAFETY: a page that is marked is in the span.
            let stretch =
                || NonNull::slice_from_raw_parts(unsafe { self.start.add(end - len) }, len);
            pages.starts_with(&[true]).then(stretch)
        })
    }
}

impl CentralList {
    /// Moves the first partial span to the back. Returns how many free blocks it has, and a loan of
    /// them if it has free pages that are not released yet. Spans start on a page boundary.
    ///
    /// With `only_idle`, a span is lent only if it has given no block since it last had its turn.
    pub(crate) fn lend_next(
        &self,
        class: SizeClass,
        page: usize,
        only_idle: bool,
    ) -> Option<(usize, Option<Loan>)> {
        let span = Span(self.partial.first()?);
        let (memory, free) = (span.0.memory(), span.free());
        self.partial.remove(span.0);
        let mut is_free = [false; MOST_PAGES];
        if span.0.is_idle.replace(true) || !only_idle {
            let lead = span.start().addr().get() - memory.addr().get();
            let block_at = |offset: usize| offset.saturating_sub(lead) / class.size();
            for (is_free, start) in is_free.iter_mut().zip((0..memory.len()).step_by(page)) {
                *is_free =
                    (block_at(start)..=block_at(start + page - 1)).all(|nth| span.is_free(nth));
            }
        }
        if is_free.iter().filter(|&&is_free| is_free).count() <= span.0.released_pages.get().into()
        {
            self.partial.push_back(span.0);
            return Some((free, None));
        }
        let mut bitmap = [0; 64];
        span.rewrite(|index, bits| bitmap[index % 64] = core::mem::take(bits));
        self.free.update(|total| total - free);
        Some((free, Some(Loan { span, start: memory.cast(), bitmap, page, is_free })))
    }

    /// Ends a loan, after which `released` of its pages are with the operating system. Returns how
    /// many more that is than before.
    ///
    /// # Safety
    /// The loan is from this list.
    pub(crate) unsafe fn repay(&self, loan: Loan, released: usize, emptied: &Emptied) -> usize {
        let Loan { span, bitmap, .. } = loan;
        let more = released.saturating_sub(span.0.released_pages.get().into());
        span.0.released_pages.update(|pages| pages + more as u8);
        self.released_pages.update(|total| total + more);
        let free_before = span.free();
        span.rewrite(|index, bits| *bits |= bitmap[index % 64]);
        self.free.update(|total| total + span.free() - free_before);
        self.refile(span, free_before, emptied);
        more
    }
}
