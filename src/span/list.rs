//! A circular list of runs, threaded through their descriptors.

use core::cell::Cell;

use super::run::Run;

/// The links of a run in a bin or in a central list.
pub(super) const BY_SIZE: usize = 0;
/// The links of a vacant run in the order of release.
pub(super) const BY_AGE: usize = 1;

/// Invariant: a run is on at most one list of each kind, whose holder owns those links.
pub(super) struct List<const KIND: usize = BY_SIZE> {
    first: Cell<Option<Run>>,
}

impl<const KIND: usize> List<KIND> {
    pub(super) const fn new() -> Self {
        Self { first: Cell::new(None) }
    }

    #[inline]
    pub(super) fn first(&self) -> Option<Run> {
        self.first.get()
    }

    #[inline]
    pub(super) fn iter(&self) -> impl Iterator<Item = Run> {
        let next =
            |run: &Run| run.links[KIND].next.get().filter(|&next| Some(next) != self.first());
        core::iter::successors(self.first(), next)
    }

    #[inline]
    fn join(before: Run, after: Run) {
        before.links[KIND].next.set(Some(after));
        after.links[KIND].previous.set(Some(before));
    }

    /// `listed` must be on this list.
    #[inline]
    pub(super) fn insert_after(&self, listed: Run, run: Run) {
        Self::join(run, listed.links[KIND].next.get().unwrap_or(listed));
        Self::join(listed, run);
    }

    #[inline]
    pub(super) fn push_back(&self, run: Run) {
        match self.first().and_then(|first| first.links[KIND].previous.get()) {
            Some(last) => self.insert_after(last, run),
            None => {
                Self::join(run, run);
                self.first.set(Some(run));
            }
        }
    }

    #[inline]
    pub(super) fn push_front(&self, run: Run) {
        self.push_back(run);
        self.first.set(Some(run));
    }

    /// Lets go of every run, whose links mean nothing from then on.
    #[inline]
    pub(super) fn clear(&self) {
        self.first.set(None);
    }

    /// The run must be on this list.
    #[inline]
    pub(super) fn remove(&self, run: Run) {
        let links = &run.links[KIND];
        let (Some(previous), Some(next)) = (links.previous.get(), links.next.get()) else { return };
        Self::join(previous, next);
        if self.first() == Some(run) {
            self.first.set(Some(next).filter(|&next| next != run));
        }
    }
}
