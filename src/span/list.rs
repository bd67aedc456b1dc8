//! A doubly linked list of spans, threaded through their descriptors.

use core::cell::Cell;

use super::descriptor::Span;

/// Invariant: a span is on at most one list, whose holder owns its links.
pub(crate) struct SpanList {
    first: Cell<Option<Span>>,
}

impl SpanList {
    pub(crate) const fn new() -> Self {
        Self { first: Cell::new(None) }
    }

    #[inline]
    pub(crate) fn first(&self) -> Option<Span> {
        self.first.get()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = Span> {
        core::iter::successors(self.first(), |span| span.next.get())
    }

    #[inline]
    pub(crate) fn push(&self, span: Span) {
        let next = self.first.replace(Some(span));
        span.previous.set(None);
        span.next.set(next);
        if let Some(next) = next {
            next.previous.set(Some(span));
        }
    }

    #[cfg(feature = "std")]
    #[inline]
    pub(crate) fn pop(&self) -> Option<Span> {
        self.first().inspect(|&span| self.remove(span))
    }

    /// The span must be on this list.
    #[inline]
    pub(super) fn remove(&self, span: Span) {
        let (previous, next) = (span.previous.get(), span.next.get());
        match previous {
            Some(previous) => previous.next.set(next),
            None => self.first.set(next),
        }
        if let Some(next) = next {
            next.previous.set(previous);
        }
    }
}
