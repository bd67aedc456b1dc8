//! A size-classed pool's one shard, with its one cache: all that its threading policy guards.

#[cfg(feature = "__testing")]
mod audit;
mod give;
mod open;
mod reset;
mod take;

use core::cell::Cell;

pub(super) use take::slices_for;

use super::cache::Cache;
use super::classes::{ClassSet, PerClass};
use crate::report::Stats;
use crate::span::{CentralList, Chunk, Epoch, LargeBlocks, PageHeap, Run, SliceSize, Tag, Vacancy};

const HINTS: usize = 64;
/// The operating system is not involved, so all vacant runs are alike and merge.
const VACANT: Vacancy = Vacancy::Resident(Epoch(0));

/// Invariants: the caches and the central lists hold only the page heap's memory, and each hint is
/// one of its chunks. Every class that has a span is in `used`, and if one is closed, in `listed`.
/// The shard owns `fresh`.
pub(super) struct Shard {
    caches: PerClass<Cache>,
    /// The chunk last seen in each stretch of addresses. Walking the chunks instead would mispredict
    /// a branch on most frees.
    hints: [Cell<Option<Chunk>>; HINTS],
    stretch_shift: Cell<u32>,
    lists: PerClass<CentralList>,
    pub(super) pages: PageHeap,
    large: LargeBlocks,
    used: ClassSet,
    listed: ClassSet,
    /// The end of the newest chunk, while none of it has been used. It is out of the page heap,
    /// because cutting a span from it there would be most of the cost of a short-lived pool.
    fresh: Cell<Option<Run>>,
    /// The most that the pool can ever hold.
    bound: Cell<usize>,
    /// That of all the chunks.
    slice: Cell<SliceSize>,
}

// SAFETY: the caches and the hints lead to the page heap's chunks, which move with it.
unsafe impl Send for Shard {}

/// Chunks.
impl Shard {
    pub(super) const fn new() -> Self {
        Self {
            caches: PerClass([const { Cache::new() }; _]),
            hints: [const { Cell::new(None) }; HINTS],
            stretch_shift: Cell::new(0),
            lists: PerClass([const { CentralList::new() }; _]),
            pages: PageHeap::new(),
            large: LargeBlocks::new(),
            used: ClassSet::new(),
            listed: ClassSet::new(),
            fresh: Cell::new(None),
            bound: Cell::new(usize::MAX),
            slice: Cell::new(SliceSize::MIN),
        }
    }

    /// Whether the pool has a limit or a buffer, and so has compact chunks.
    #[inline]
    fn is_bounded(&self) -> bool {
        self.bound.get() < usize::MAX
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

    /// The hints may stay, since each is checked before it is believed.
    fn size_stretches(&self) {
        self.stretch_shift.set((self.pages.reserved_bytes() / (HINTS / 2)).max(1).ilog2());
    }

    /// # Safety
    /// As for `PageHeap::add_chunk`.
    pub(super) unsafe fn add_chunk(&self, whole: Run, bound: usize) {
        self.bound.set(bound);
        self.slice.set(whole.chunk().slice());
        self.return_fresh();
        // SAFETY: passed on to the caller.
        unsafe { self.pages.add_chunk(whole, VACANT) };
        self.fresh.set(self.take_from_pages(whole.slices()));
        self.size_stretches();
    }

    pub(super) fn remove_vacant_chunk(&self) -> Option<Chunk> {
        self.return_fresh();
        let chunk =
            self.pages.chunks().find(|&chunk| self.pages.remove_if_vacant(chunk).is_some())?;
        self.hints.iter().for_each(|hint| hint.set(None));
        self.size_stretches();
        Some(chunk)
    }

    /// Whether so little is vacant that the caches would soon have to be emptied again.
    pub(super) fn is_tight(&self) -> bool {
        self.vacant_slices() * 16 < self.pages.usable_slices()
    }

    #[inline]
    fn vacant_slices(&self) -> usize {
        self.pages.resident_slices() + self.fresh.get().map_or(0, Run::slices)
    }

    /// Whether a run of so many slices can be had without growing.
    pub(super) fn has_run(&self, slices: usize) -> bool {
        self.fresh.get().is_some_and(|fresh| fresh.slices() >= slices)
            || self.pages.find_resident(slices).is_some()
    }

    #[inline]
    fn take_run(&self, slices: usize) -> Option<Run> {
        // Memory that has been used goes first, so that the rest stays in one piece.
        if self.pages.resident_slices() > 0
            && let Some(run) = self.take_from_pages(slices)
        {
            return Some(run);
        }
        let fresh = self.fresh.get()?;
        if fresh.slices() < slices {
            self.return_fresh();
            return self.take_from_pages(slices);
        }
        self.fresh.set(fresh.split(slices));
        Some(fresh)
    }

    #[inline(never)]
    fn take_from_pages(&self, slices: usize) -> Option<Run> {
        // SAFETY: the site was just found.
        self.pages.find_resident(slices).map(|site| unsafe { self.pages.take(site) }.run)
    }

    /// Lets the page heap see all the memory that is vacant.
    #[inline(never)]
    fn return_fresh(&self) {
        // SAFETY: the struct's invariant.
        unsafe { self.put_run(self.fresh.take()) };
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
        let mut vacant_slices = self.vacant_slices();
        self.used.for_each(|class| {
            let (cache, list) = (&self.caches[class], &self.lists[class]);
            let (mut blocks, mut free) = (list.capacity(), list.free());
            if cache.carved() > 0 {
                (blocks, free) = (blocks + cache.span_blocks(), free + cache.untouched());
            } else {
                // A span that a reset has kept makes way for any other size.
                vacant_slices += self.open_run(class).map_or(0, Run::slices);
            }
            stats.add_spans(class.size(), blocks, free, cache.len());
        });
        let slice = self.slice.get();
        LargeBlocks::add_to(self.large.totals(), slice, stats);
        stats.chunks = self.pages.chunks().count();
        stats.reserved_bytes = self.pages.reserved_bytes();
        stats.vacant_bytes = vacant_slices * slice.bytes();
        stats.metadata_bytes = stats.reserved_bytes - self.pages.usable_slices() * slice.bytes();
    }
}
