//! The vacant slices of a set of chunks: best fit, with neighbours merged, in constant time.

use core::cell::Cell;

use super::chunk::Chunk;
use super::descriptor::{Residency, Span};
use super::list::SpanList;

/// One list for each length of run, and the last for all longer ones.
const LISTS: usize = u32::BITS as usize;

/// The vacant runs of one residency.
struct Vacancies {
    lists: [SpanList; LISTS],
    /// A bit for each list that is not empty.
    occupied: Cell<u32>,
    slices: Cell<usize>,
}

impl Vacancies {
    const fn new() -> Self {
        let lists = [const { SpanList::new() }; LISTS];
        Self { lists, occupied: Cell::new(0), slices: Cell::new(0) }
    }

    #[inline]
    fn list_for(slices: usize) -> usize {
        slices.clamp(1, LISTS) - 1
    }

    #[inline]
    fn best_fit(&self, slices: usize) -> Option<Span> {
        let long_enough = self.occupied.get() & (u32::MAX << Self::list_for(slices));
        let list = self.lists.get(long_enough.trailing_zeros() as usize)?;
        list.iter().find(|run| run.slices() >= slices)
    }
}

/// Invariant: the arena owns its chunks' vacant runs, and no two of one residency are neighbours.
pub(crate) struct Arena {
    vacancies: [Vacancies; 2],
    newest_chunk: Cell<Option<Chunk>>,
    reserved_bytes: Cell<usize>,
}

// SAFETY: the handles lead to memory that the arena owns, whichever thread holds it.
unsafe impl Send for Arena {}

impl Arena {
    pub(crate) const fn new() -> Self {
        Self {
            vacancies: [const { Vacancies::new() }; 2],
            newest_chunk: Cell::new(None),
            reserved_bytes: Cell::new(0),
        }
    }

    #[inline]
    pub(crate) fn chunks(&self) -> impl Iterator<Item = Chunk> {
        core::iter::successors(self.newest_chunk.get(), |chunk| chunk.next.get())
    }

    #[inline]
    pub(crate) fn reserved_bytes(&self) -> usize {
        self.reserved_bytes.get()
    }

    #[cfg(any(feature = "std", feature = "__testing"))]
    #[inline]
    pub(crate) fn vacant_slices(&self, residency: Residency) -> usize {
        self.vacancies[residency as usize].slices.get()
    }

    pub(crate) fn has_run(&self, slices: usize, residency: Residency) -> bool {
        self.vacancies[residency as usize].best_fit(slices).is_some()
    }

    /// # Safety
    /// `whole` is fresh from `Span::format_chunk`.
    pub(crate) unsafe fn add_chunk(&self, whole: Span, residency: Residency) {
        let chunk = whole.chunk();
        chunk.next.set(self.newest_chunk.replace(Some(chunk)));
        self.reserved_bytes.set(self.reserved_bytes() + chunk.len());
        self.insert(whole, residency);
    }

    /// Removes a chunk that is one vacant run of `residency`.
    pub(crate) fn remove_vacant_chunk(&self, residency: Residency) -> Option<Chunk> {
        let whole = self.chunks().find_map(|chunk| Self::whole_run(chunk, residency))?;
        let chunk = whole.chunk();
        self.remove(whole, residency);
        match self.chunks().find(|newer| newer.next.get() == Some(chunk)) {
            Some(newer) => newer.next.set(chunk.next.get()),
            None => self.newest_chunk.set(chunk.next.get()),
        }
        self.reserved_bytes.set(self.reserved_bytes() - chunk.len());
        Some(chunk)
    }

    fn whole_run(chunk: Chunk, residency: Residency) -> Option<Span> {
        Span::at(chunk, chunk.first_usable()).filter(|run| {
            run.vacancy.get() == Some(residency) && run.index() + run.slices() == chunk.slices()
        })
    }

    /// Unlinks a chunk whatever it holds.
    ///
    /// # Safety
    /// The arena is not used again, except through this method.
    pub(crate) unsafe fn abandon_chunk(&self) -> Option<Chunk> {
        self.newest_chunk.get().inspect(|chunk| self.newest_chunk.set(chunk.next.get()))
    }

    /// Takes a run of exactly `slices`, which is at least one.
    #[inline]
    pub(crate) fn take(&self, slices: usize, residency: Residency) -> Option<Span> {
        let run = self.vacancies[residency as usize].best_fit(slices)?;
        self.remove(run, residency);
        if let Some(rest) = run.split(slices) {
            self.insert(rest, residency);
        }
        Some(run)
    }

    /// Takes up to `most` slices from the end of a long dirty run, which `take` would reach last.
    #[cfg(feature = "std")]
    pub(crate) fn take_for_purging(&self, most: usize) -> Option<Span> {
        let dirty = &self.vacancies[Residency::Dirty as usize];
        let run = dirty.lists.get(dirty.occupied.get().checked_ilog2()? as usize)?.first()?;
        self.remove(run, Residency::Dirty);
        let kept = run.slices().checked_sub(most).filter(|&kept| kept > 0);
        let Some(end) = kept.and_then(|kept| run.split(kept)) else { return Some(run) };
        self.insert(run, Residency::Dirty);
        Some(end)
    }

    /// # Safety
    /// The run came from this arena, holds no blocks, and is the caller's to give.
    #[inline]
    pub(crate) unsafe fn put(&self, mut run: Span, residency: Residency) {
        let chunk = run.chunk();
        let vacant = |index| Span::at(chunk, index).filter(|s| s.vacancy.get() == Some(residency));
        if let Some(after) = vacant(run.index() + run.slices()) {
            self.remove(after, residency);
            run.set_slices(run.slices() + after.slices());
        }
        // The header's slices come first, so there is always one before.
        if let Some(end) = vacant(run.index() - 1)
            && let Some(before) = Span::at(chunk, run.index() - end.slices())
        {
            self.remove(before, residency);
            before.set_slices(before.slices() + run.slices());
            run = before;
        }
        self.insert(run, residency);
    }

    #[inline]
    fn insert(&self, run: Span, residency: Residency) {
        let vacancies = &self.vacancies[residency as usize];
        let list = Vacancies::list_for(run.slices());
        vacancies.lists[list].push(run);
        vacancies.occupied.update(|bits| bits | 1 << list);
        vacancies.slices.update(|total| total + run.slices());
        run.last().set_slices(run.slices());
        run.last().vacancy.set(Some(residency));
        run.vacancy.set(Some(residency));
        if residency == Residency::Clean {
            run.chunk().clean_slices.update(|total| total + run.slices() as u32);
        }
    }

    #[inline]
    fn remove(&self, run: Span, residency: Residency) {
        let vacancies = &self.vacancies[residency as usize];
        let list = Vacancies::list_for(run.slices());
        vacancies.lists[list].remove(run);
        if vacancies.lists[list].first().is_none() {
            vacancies.occupied.update(|bits| bits & !(1 << list));
        }
        vacancies.slices.update(|total| total - run.slices());
        run.last().vacancy.set(None);
        run.vacancy.set(None);
        if residency == Residency::Clean {
            run.chunk().clean_slices.update(|total| total - run.slices() as u32);
        }
    }

    #[cfg(feature = "__testing")]
    pub(super) fn listed_runs(&self, residency: Residency) -> impl Iterator<Item = Span> {
        self.vacancies[residency as usize].lists.iter().flat_map(SpanList::iter)
    }
}
