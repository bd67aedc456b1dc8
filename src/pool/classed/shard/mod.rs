//! A size-classed pool's one shard, with its one cache: all that its threading policy guards.

mod give;
mod take;

use core::cell::Cell;

pub(super) use take::slices_for;

use super::cache::Cache;
use crate::block::SizeClass;
use crate::report::Stats;
use crate::span::{CentralList, Chunk, Epoch, LargeBlocks, PageHeap, Run, SliceSize, Tag, Vacancy};

const HINTS: usize = 64;
/// The operating system is not involved, so all vacant runs are alike and merge.
const VACANT: Vacancy = Vacancy::Resident(Epoch(0));

/// Invariant: the caches and the central lists hold only the page heap's memory, and each hint is
/// one of its chunks.
pub(super) struct Shard {
    caches: [Cache; SizeClass::COUNT],
    /// The chunk last seen in each stretch of addresses. Walking the chunks instead would mispredict
    /// a branch on most frees.
    hints: [Cell<Option<Chunk>>; HINTS],
    stretch_shift: Cell<u32>,
    lists: [CentralList; SizeClass::COUNT],
    pub(super) pages: PageHeap,
    large: LargeBlocks,
}

// SAFETY: the caches and the hints lead to the page heap's chunks, which move with it.
unsafe impl Send for Shard {}

/// Chunks.
impl Shard {
    pub(super) const fn new() -> Self {
        Self {
            caches: [const { Cache::new() }; SizeClass::COUNT],
            hints: [const { Cell::new(None) }; HINTS],
            stretch_shift: Cell::new(0),
            lists: [const { CentralList::new() }; SizeClass::COUNT],
            pages: PageHeap::new(),
            large: LargeBlocks::new(),
        }
    }

    /// All the shard's chunks have one slice size.
    fn slice(&self) -> SliceSize {
        self.pages.chunks().next().map_or(SliceSize::MIN, Chunk::slice)
    }

    #[inline(always)]
    fn hint(&self, address: usize) -> &Cell<Option<Chunk>> {
        &self.hints[address.wrapping_shr(self.stretch_shift.get()) % HINTS]
    }

    #[inline(always)]
    fn hinted_tag(&self, address: usize) -> Option<&Tag> {
        self.hint(address).get()?.tag_of(address)
    }

    #[inline]
    pub(super) fn tag(&self, address: usize) -> Option<&Tag> {
        self.hinted_tag(address).or_else(|| {
            let chunk = self.pages.chunks().find(|chunk| chunk.tag_of(address).is_some())?;
            self.hint(address).set(Some(chunk));
            chunk.tag_of(address)
        })
    }

    fn reset_hints(&self) {
        self.hints.iter().for_each(|hint| hint.set(None));
        self.stretch_shift.set((self.pages.reserved_bytes() / (HINTS / 2)).max(1).ilog2());
    }

    /// # Safety
    /// As for `PageHeap::add_chunk`.
    pub(super) unsafe fn add_chunk(&self, whole: Run) {
        // SAFETY: passed on to the caller.
        unsafe { self.pages.add_chunk(whole, VACANT) };
        self.reset_hints();
    }

    pub(super) fn remove_vacant_chunk(&self) -> Option<Chunk> {
        let chunk = self.pages.chunks().find(|&chunk| self.pages.remove_if_vacant(chunk).is_some());
        chunk.inspect(|_| self.reset_hints())
    }

    /// Whether so little is vacant that the caches would soon have to be emptied again.
    pub(super) fn is_tight(&self) -> bool {
        self.pages.resident_slices() * 16 < self.pages.usable_slices()
    }

    fn take_run(&self, slices: usize) -> Option<Run> {
        // SAFETY: the site was just found.
        self.pages.find_resident(slices).map(|site| unsafe { self.pages.take(site) }.run)
    }

    /// # Safety
    /// The run is the shard's, holds no block, and is the caller's to give.
    #[inline]
    unsafe fn put_run(&self, run: Option<Run>) {
        if let Some(run) = run {
            // SAFETY: passed on to the caller.
            unsafe { self.pages.put(run, VACANT) };
        }
    }
}

/// Inspection.
impl Shard {
    pub(super) fn add_to(&self, stats: &mut Stats) {
        for class in SizeClass::all() {
            let (list, cache) = (class.entry(&self.lists), class.entry(&self.caches));
            stats.add_spans(class.size(), list.capacity(), list.free(), cache.len());
        }
        let slice = self.slice();
        LargeBlocks::add_to(self.large.totals(), slice, stats);
        stats.chunks = self.pages.chunks().count();
        stats.reserved_bytes = self.pages.reserved_bytes();
        stats.vacant_bytes = self.pages.resident_slices() * slice.bytes();
        stats.metadata_bytes = stats.reserved_bytes - self.pages.usable_slices() * slice.bytes();
    }

    #[cfg(feature = "__testing")]
    pub(super) fn audit(&self) -> crate::span::audit::Verdict {
        use crate::span::audit::{Audit, cached_block, require};
        let mut audit = Audit::new();
        audit.page_heap(&self.pages)?;
        for class in SizeClass::all() {
            audit.central_list(class, class.entry(&self.lists))?;
            let (cache, mut seen, mut verdict) = (class.entry(&self.caches), 0, Ok(()));
            cache.walk(|block| {
                (seen, verdict) = (seen + 1, cached_block(block, class, self.tag(block.address())));
                verdict.is_ok() && seen <= cache.len()
            });
            verdict
                .and(require(seen == cache.len(), "a cache holds as many blocks as it counts"))?;
        }
        audit.conclude(self.large.totals())
    }
}
