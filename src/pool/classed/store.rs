//! Everything in a size-classed pool that its threading policy guards.

use core::cell::Cell;

use crate::block::{Block, Run, SizeClass};
use crate::report::{Fault, FirstFault};
use crate::route::Place;
use crate::span::{Arena, Cache, Chunk, Depot, Reach, Residency, Shelf, Span, Tag};

const HINTS: usize = 64;

/// Invariant: the cache and the shelves hold only the arena's memory, and each hint is one of its
/// chunks. The operating system is not involved, so all vacant slices count as dirty.
pub(super) struct Store {
    pub(super) cache: Cache,
    pub(super) arena: Arena,
    shelves: [Shelf; SizeClass::COUNT],
    /// The chunk last seen in each stretch of addresses. Walking the chunks instead would mispredict
    /// a branch on most frees.
    hints: [Cell<Option<Chunk>>; HINTS],
    stretch_shift: Cell<u32>,
}

// SAFETY: the hints lead to the arena's chunks, which move with it.
unsafe impl Send for Store {}

impl Store {
    pub(super) const fn new() -> Self {
        Self {
            cache: Cache::new(),
            arena: Arena::new(),
            shelves: [const { Shelf::new() }; SizeClass::COUNT],
            hints: [const { Cell::new(None) }; HINTS],
            stretch_shift: Cell::new(0),
        }
    }

    pub(super) fn shelf(&self, class: SizeClass) -> &Shelf {
        class.entry(&self.shelves)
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
    fn tag(&self, address: usize) -> Option<&Tag> {
        self.hinted_tag(address).or_else(|| {
            let chunk = self.arena.chunks().find(|chunk| chunk.tag_of(address).is_some())?;
            self.hint(address).set(Some(chunk));
            chunk.tag_of(address)
        })
    }

    fn reset_hints(&self) {
        self.hints.iter().for_each(|hint| hint.set(None));
        self.stretch_shift.set((self.arena.reserved_bytes() / (HINTS / 2)).max(1).ilog2());
    }

    /// # Safety
    /// As for `Arena::add_chunk`. All the store's chunks have one slice size.
    pub(super) unsafe fn add_chunk(&self, whole: Span) {
        // SAFETY: passed on to the caller.
        unsafe { self.arena.add_chunk(whole, Residency::Dirty) };
        self.cache.renew_rescues();
        self.reset_hints();
    }

    pub(super) fn remove_vacant_chunk(&self) -> Option<Chunk> {
        self.arena.remove_vacant_chunk(Residency::Dirty).inspect(|_| self.reset_hints())
    }

    pub(super) fn flush(&self, faults: &FirstFault) {
        // SAFETY: the depot is the cache's.
        unsafe { self.cache.flush(&Visit { store: self, faults }) };
    }

    /// `None` when the pool should grow.
    #[inline]
    pub(super) fn allocate(&self, class: SizeClass, faults: &FirstFault) -> Option<Block> {
        // SAFETY: the depot is the cache's.
        let attempt = || unsafe { self.cache.allocate(class, &Visit { store: self, faults }) };
        attempt().or_else(|| {
            self.cache.spend_rescue().then(|| self.flush(faults))?;
            attempt()
        })
    }

    #[inline]
    pub(super) fn locate(&self, address: usize, class: Option<SizeClass>) -> Result<Place, Fault> {
        let Some(tag) = self.tag(address) else { return Ok(Place::Foreign) };
        self.cache.vet(tag, address, class).map(Place::Pooled)
    }

    #[inline(always)]
    pub(super) fn locate_fast(&self, address: usize, class: SizeClass) -> Option<Block> {
        let block = self.hinted_tag(address)?.block_at(address, class)?;
        (!self.cache.is_newest(class, block)).then_some(block)
    }

    /// # Safety
    /// As for `Pooled::give_fast`.
    #[inline(always)]
    pub(super) unsafe fn give_fast(&self, address: usize, class: SizeClass) -> bool {
        let block = self.hinted_tag(address).and_then(|tag| tag.block_at(address, class));
        // SAFETY: the tag vouches for the class and the pool, and the caller for the rest.
        block.is_some_and(|block| unsafe { self.cache.push(class, block) })
    }

    /// # Safety
    /// `locate` found the block, and the caller gives it up.
    #[inline]
    pub(super) unsafe fn free(&self, class: SizeClass, block: Block, faults: &FirstFault) {
        // SAFETY: the caller's promise, and the depot is the cache's.
        unsafe { self.cache.free(class, block, &Visit { store: self, faults }) };
    }
}

struct Visit<'a> {
    store: &'a Store,
    faults: &'a FirstFault,
}

impl Visit<'_> {
    fn take(&self, class: SizeClass, want: usize) -> Option<Run> {
        // SAFETY: the shelf is the class's.
        unsafe { self.store.shelf(class).take(class, want, self.faults) }.link()
    }
}

// SAFETY: the blocks come from the class's shelf, and a chunk gives each address its own tag.
unsafe impl Depot for Visit<'_> {
    fn fetch(&self, class: SizeClass, want: usize, _reach: Reach) -> Option<Run> {
        let arena = &self.store.arena;
        // In a small pool, one class's refill must leave room for the others.
        let want = want.min(arena.reserved_bytes() / 32 / class.size()).max(1);
        self.take(class, want).or_else(|| {
            let slice = arena.chunks().next()?.slice;
            let run = arena
                .take(Span::slices_for(class, want, slice), Residency::Dirty)
                .or_else(|| arena.take(slice.holding(class.size()), Residency::Dirty))?;
            // SAFETY: the run was just taken, and holds a block.
            unsafe { self.store.shelf(class).add(run, class, 0) };
            self.take(class, want)
        })
    }

    #[inline]
    fn tag(&self, address: usize) -> Option<&Tag> {
        self.store.tag(address)
    }

    #[inline]
    unsafe fn take_back(&self, class: SizeClass, runs: impl Iterator<Item = (Span, Run)>) {
        for (span, run) in runs {
            // SAFETY: the caller's promise. A span that the shelf returns is retired.
            unsafe {
                if let Some(span) = self.store.shelf(class).take_back(span, run, self.faults) {
                    self.store.arena.put(span, Residency::Dirty);
                }
            }
        }
    }

    fn faults(&self) -> &FirstFault {
        self.faults
    }
}
