//! The vacant slices of a set of chunks. It calls no operating system and touches only headers.

use core::cell::Cell;
use core::ops::Range;

use super::bins::Bins;
use super::chunk::Chunk;
use super::list::{BY_AGE, List};
use super::run::{Run, Vacancy};

/// How many resident runs are tried as the core of a longer one.
#[cfg(feature = "std")]
const CORES: usize = 8;

/// Where some vacant slices are: from `skip` slices into one vacant run, on through any that follow.
/// It is good until the page heap next changes.
#[derive(Clone, Copy)]
pub(crate) struct Site {
    first: Run,
    skip: usize,
    slices: usize,
}

impl Site {
    /// The start of a vacant run, if there are that many vacant slices in a row.
    #[inline]
    fn at(first: Run, slices: usize) -> Option<Self> {
        Some(Self { first, skip: 0, slices }).filter(|site| site.vacant_slices() == slices)
    }

    /// The slices right after a run that is in use, if they are vacant.
    pub(crate) fn after(run: Run, slices: usize) -> Option<Self> {
        Self::at(run.vacant_after()?, slices)
    }

    /// Moves up to the next multiple of `align`, and keeps `slices`. The site must have that room.
    pub(crate) fn aligned(self, align: usize, slices: usize) -> Self {
        let chunk = self.first.chunk();
        let start = chunk.memory(self.range()).addr().get();
        let skip = self.skip + chunk.slice().within(start.wrapping_neg() & (align - 1));
        Self { skip, slices, ..self }
    }

    #[inline]
    pub(crate) fn range(self) -> Range<usize> {
        self.first.index() + self.skip..self.first.index() + self.skip + self.slices
    }

    /// Each vacant run of the site, with the slices that the two share.
    #[inline]
    fn pieces(self) -> impl Iterator<Item = (Run, Range<usize>)> {
        let Range { start, end } = self.range();
        let next = move |run: &Run| if run.range().end < end { run.vacant_after() } else { None };
        core::iter::successors(Some(self.first), next)
            .map(move |run| (run, run.index().max(start)..run.range().end.min(end)))
    }

    #[inline]
    fn vacant_slices(self) -> usize {
        self.pieces().map(|(_, shared)| shared.len()).sum()
    }

    /// `aligned`, if the slices there are vacant too.
    #[cfg(feature = "std")]
    pub(crate) fn moved_up_to(self, align: usize, slices: usize) -> Option<Self> {
        let mut site = self.aligned(align, slices);
        while site.skip >= site.first.slices() {
            (site.skip, site.first) = (site.skip - site.first.slices(), site.first.vacant_after()?);
        }
        (site.vacant_slices() == slices).then_some(site)
    }

    /// The site, extended to the end of the aligned `unit` of slices that it ends in, if all of that
    /// unit is its own and released.
    #[cfg(feature = "std")]
    pub(crate) fn to_end_of_released(self, unit: usize) -> Option<Self> {
        let Range { start, end } = self.range();
        let whole = Self { slices: end.next_multiple_of(unit) - start, ..self };
        let before = whole.slices.checked_sub(unit)?;
        let last = Self { skip: self.skip + before, slices: unit, ..self };
        (last.released_slices() == unit).then_some(whole)
    }

    /// How many of the slices have no physical memory.
    #[cfg(feature = "std")]
    #[inline]
    pub(crate) fn released_slices(self) -> usize {
        let is_released = |run: Run| run.vacancy.get() == Some(Vacancy::Released);
        self.pieces().filter(|(run, _)| is_released(*run)).map(|(_, shared)| shared.len()).sum()
    }
}

/// A run that has left the page heap. The ranges are of slices in its chunk.
pub(crate) struct Taken {
    pub(crate) run: Run,
    /// Covers all that may not be zero.
    pub(crate) stale: Range<usize>,
    /// Covers all that has no physical memory.
    pub(crate) released: Range<usize>,
}

fn extend(hull: &mut Range<usize>, later: &Range<usize>) {
    *hull = if Range::is_empty(hull) { later.start } else { hull.start }..later.end;
}

/// Invariant: the page heap owns its chunks' vacant runs. Each is in the bins of its kind, and a
/// resident one is in `by_age` too. No two with equal vacancy are neighbours.
pub(crate) struct PageHeap {
    pub(super) resident: Bins,
    #[cfg(feature = "std")]
    pub(super) released: Bins,
    /// The resident runs, in the order in which they should be released.
    pub(super) by_age: List<BY_AGE>,
    newest_chunk: Cell<Option<Chunk>>,
    usable_slices: Cell<usize>,
    reserved_bytes: Cell<usize>,
}

// SAFETY: the handles lead to memory that the page heap owns, whichever thread holds it.
unsafe impl Send for PageHeap {}

impl PageHeap {
    pub(crate) const fn new() -> Self {
        Self {
            resident: Bins::new(),
            #[cfg(feature = "std")]
            released: Bins::new(),
            by_age: List::new(),
            newest_chunk: Cell::new(None),
            usable_slices: Cell::new(0),
            reserved_bytes: Cell::new(0),
        }
    }

    #[inline]
    pub(crate) fn chunks(&self) -> impl Iterator<Item = Chunk> {
        core::iter::successors(self.newest_chunk.get(), |chunk| chunk.older.get())
    }

    /// The size of all chunks, their headers included.
    #[inline]
    pub(crate) fn reserved_bytes(&self) -> usize {
        self.reserved_bytes.get()
    }

    #[inline]
    pub(crate) fn usable_slices(&self) -> usize {
        self.usable_slices.get()
    }

    /// The vacant slices that may have physical memory.
    #[inline]
    pub(crate) fn resident_slices(&self) -> usize {
        self.resident.slices()
    }

    /// # Safety
    /// `whole` is fresh from `Run::format_chunk`, with the slice size of the other chunks.
    pub(crate) unsafe fn add_chunk(&self, whole: Run, vacancy: Vacancy) {
        let chunk = whole.chunk();
        chunk.older.set(self.newest_chunk.replace(Some(chunk)));
        chunk.older.get().inspect(|older| older.newer.set(Some(chunk)));
        self.usable_slices.update(|total| total + chunk.slices());
        self.reserved_bytes.update(|total| total + chunk.geometry.len());
        // SAFETY: the run is this page heap's now.
        unsafe { self.put(whole, vacancy) };
    }

    /// Removes one of its chunks, if all of that is vacant. Returns how many slices were resident.
    pub(crate) fn remove_if_vacant(&self, chunk: Chunk) -> Option<usize> {
        let first = Run::at(chunk, 0).filter(|run| run.vacancy.get().is_some())?;
        let (site, resident) = (Site::at(first, chunk.slices())?, self.resident_slices());
        // SAFETY: the site was just found.
        unsafe { self.take(site) };
        self.unlink(chunk);
        Some(resident - self.resident_slices())
    }

    /// Removes a chunk whatever it holds.
    ///
    /// # Safety
    /// The page heap is not used again, except through this method.
    pub(crate) unsafe fn abandon_chunk(&self) -> Option<Chunk> {
        self.newest_chunk.get().inspect(|&chunk| self.unlink(chunk))
    }

    fn unlink(&self, chunk: Chunk) {
        let (newer, older) = (chunk.newer.get(), chunk.older.get());
        older.inspect(|older| older.newer.set(newer));
        match newer {
            Some(newer) => newer.older.set(older),
            None => self.newest_chunk.set(older),
        }
        self.usable_slices.update(|total| total - chunk.slices());
        self.reserved_bytes.update(|total| total - chunk.geometry.len());
    }

    /// A good fit within one resident run. `slices` is at least one.
    #[inline]
    pub(crate) fn find_resident(&self, slices: usize) -> Option<Site> {
        self.resident.fit(slices).map(|first| Site { first, skip: 0, slices })
    }

    /// # Safety
    /// The site is in this page heap, which has not changed since it was found.
    #[inline]
    pub(crate) unsafe fn take(&self, site: Site) -> Taken {
        let mut taken = Taken { run: site.first, stale: 0..0, released: 0..0 };
        // The iterator finds each next piece before this loop cuts the one before it.
        for (nth, (piece, shared)) in site.pieces().enumerate() {
            let is_released = piece.vacancy.get() == Some(Vacancy::Released);
            extend(if is_released { &mut taken.released } else { &mut taken.stale }, &shared);
            let part = self.cut(piece, shared);
            if nth == 0 { taken.run = part } else { taken.run.append(part) }
        }
        taken
    }

    /// Takes some slices out of a vacant run. What is left of it keeps its age.
    #[inline]
    fn cut(&self, piece: Run, slices: Range<usize>) -> Run {
        let Some(vacancy) = piece.vacancy.get() else { return piece };
        let is_resident = vacancy != Vacancy::Released;
        self.unfile(piece, vacancy);
        if let Some(after) = piece.split(slices.end - piece.index()) {
            self.file(after, vacancy);
            if is_resident {
                self.by_age.insert_after(piece, after);
            }
        }
        if slices.start > piece.index()
            && let Some(part) = piece.split(slices.start - piece.index())
        {
            self.file(piece, vacancy);
            return part;
        }
        if is_resident {
            self.by_age.remove(piece);
        }
        piece
    }

    /// Makes a run vacant, and returns it merged with its neighbours.
    ///
    /// # Safety
    /// The run came from this page heap, holds no blocks, and is the caller's to give.
    #[inline]
    pub(crate) unsafe fn put(&self, mut run: Run, vacancy: Vacancy) -> Run {
        let is_alike = |other: &Run| other.vacancy.get() == Some(vacancy);
        if let Some(after) = run.vacant_after().filter(is_alike) {
            self.withdraw(after, vacancy);
            run.append(after);
        }
        if let Some(before) = run.vacant_before().filter(is_alike) {
            self.withdraw(before, vacancy);
            before.append(run);
            run = before;
        }
        self.file(run, vacancy);
        if vacancy != Vacancy::Released {
            self.by_age.push_back(run);
        }
        run
    }

    /// Makes all of a chunk vacant, in time proportional to the part that is not.
    ///
    /// # Safety
    /// The chunk is this page heap's, and nothing uses its spans or blocks again.
    pub(crate) unsafe fn vacate(&self, chunk: Chunk, vacancy: Vacancy) {
        let is_in_use = |run: &Run| run.vacancy.get().is_none();
        let mut index = 0;
        while let Some(mut run) = Run::at(chunk, index) {
            if is_in_use(&run) {
                while let Some(next) = Run::at(chunk, run.range().end).filter(is_in_use) {
                    run.append(next);
                }
                run.tags().iter().for_each(|tag| tag.clear());
                // SAFETY: the caller gives up all that the run held.
                run = unsafe { self.put(run, vacancy) };
            }
            index = run.range().end;
        }
    }

    #[inline]
    fn bins(&self, _vacancy: Vacancy) -> &Bins {
        #[cfg(feature = "std")]
        if _vacancy == Vacancy::Released {
            return &self.released;
        }
        &self.resident
    }

    #[inline]
    fn file(&self, run: Run, vacancy: Vacancy) {
        self.bins(vacancy).insert(run);
        run.last().set_slices(run.slices());
        run.last().vacancy.set(Some(vacancy));
        run.vacancy.set(Some(vacancy));
    }

    #[inline]
    fn unfile(&self, run: Run, vacancy: Vacancy) {
        self.bins(vacancy).remove(run);
        run.last().vacancy.set(None);
        run.vacancy.set(None);
    }

    #[inline]
    fn withdraw(&self, run: Run, vacancy: Vacancy) {
        self.unfile(run, vacancy);
        if vacancy != Vacancy::Released {
            self.by_age.remove(run);
        }
    }
}

/// What only a heap that releases memory needs.
#[cfg(feature = "std")]
impl PageHeap {
    #[inline]
    pub(crate) fn released_slices(&self) -> usize {
        self.released.slices()
    }

    /// The length of one of the longest resident runs.
    #[inline]
    pub(crate) fn long_resident_slices(&self) -> usize {
        self.resident.long_run().map_or(0, Run::slices)
    }

    /// A site of any kind. It is built around a long resident run if one has room around it.
    pub(crate) fn find(&self, slices: usize) -> Option<Site> {
        let around = |core: Run| {
            let mut missing = slices - Site { first: core, skip: 0, slices }.vacant_slices();
            let (mut first, mut skip) = (core, 0);
            while missing > 0 {
                first = first.vacant_before()?;
                skip = first.slices().saturating_sub(missing);
                missing = missing.saturating_sub(first.slices());
            }
            Some(Site { first, skip, slices })
        };
        self.find_resident(slices)
            .or_else(|| self.resident.longest_first().take(CORES).find_map(around))
            .or_else(|| Site::at(self.released.fit(slices)?, slices))
    }

    /// The resident run that should be released first, and since when it has been vacant.
    pub(crate) fn oldest(&self) -> Option<(Run, super::run::Epoch)> {
        let run = self.by_age.first()?;
        let Some(Vacancy::Resident(since)) = run.vacancy.get() else { return None };
        Some((run, since))
    }

    /// Takes a vacant run's slices from `index` on, or all if it starts later.
    ///
    /// # Safety
    /// The run is a vacant one of this page heap, and ends after `index`.
    pub(crate) unsafe fn take_end(&self, run: Run, index: usize) -> Run {
        self.cut(run, run.index().max(index)..run.range().end)
    }
}
