//! How a size-classed pool takes blocks and checks frees.

use core::alloc::Layout;
use core::sync::atomic::Ordering::Relaxed;

use super::ClassedPool;
use crate::block::{Block, SizeClass, annotate};
use crate::memory::Exclusion;
use crate::memory::backing::Backing;
use crate::report::{Fault, Ledger, Stats};
use crate::route::{Place, Pooled};
use crate::span::{Chunk, SliceSize};

// SAFETY: a class's size is a multiple of the alignment, and spans start on a slice boundary. The
// store finds a tag for every address in a chunk.
unsafe impl<P: Exclusion, B: Backing> Pooled for ClassedPool<P, B> {
    type Class = SizeClass;
    const SPILLS: bool = true;

    #[inline]
    fn class_of(&self, layout: Layout) -> Option<SizeClass> {
        SizeClass::of(layout).filter(|class| {
            layout.align() <= self.slice().bytes()
                && class.size() <= self.options.growth.largest / 2
        })
    }

    #[inline(always)]
    fn block_size(&self, class: SizeClass) -> usize {
        class.size()
    }

    #[inline(always)]
    fn inlined_class(&self, layout: Layout) -> Option<SizeClass> {
        // Every slice size gives this alignment. A class that is too large for the pool has no blocks.
        SizeClass::of_small(layout).filter(|_| layout.align() <= SliceSize::MIN.bytes())
    }

    #[inline(always)]
    fn take_fast(&self, class: SizeClass) -> Option<Block> {
        self.store.with(|store| store.cache.pop(class))
    }

    #[inline]
    fn take(&self, class: SizeClass) -> Option<Block> {
        self.ledger.watching(|faults| {
            loop {
                let block = self.store.with(|store| store.allocate(class, faults));
                if block.is_some() || !self.grow(class) {
                    return block;
                }
            }
        })
    }

    #[inline]
    fn locate(&self, address: usize, class: Option<SizeClass>) -> Result<Place, Fault> {
        self.store.with(|store| store.locate(address, class))
    }

    #[inline(always)]
    fn locate_fast(&self, address: usize, class: SizeClass) -> Option<Block> {
        self.store.with(|store| store.locate_fast(address, class))
    }

    #[inline(always)]
    unsafe fn give_fast(&self, address: usize, class: SizeClass) -> bool {
        // SAFETY: passed on to the caller.
        self.store.with(|store| unsafe { store.give_fast(address, class) })
    }

    #[inline(always)]
    unsafe fn put_fast(&self, block: Block, class: SizeClass) -> bool {
        // SAFETY: passed on to the caller.
        self.store.with(|store| unsafe { store.cache.push(class, block) })
    }

    #[inline]
    unsafe fn give(&self, address: usize, class: Option<SizeClass>) -> Result<Place, Fault> {
        self.ledger.watching(|faults| {
            self.store.with(|store| {
                let place = store.locate(address, class)?;
                if let (Place::Pooled(block), Some(class)) = (place, class) {
                    // SAFETY: `locate` made the checks, and the caller gives the block up.
                    unsafe { store.free(class, block, faults) };
                }
                Ok(place)
            })
        })
    }

    #[cold]
    fn reclaim(&self) {
        self.trim();
    }

    fn charge(&self, bytes: usize) -> bool {
        let add = |charged: usize| charged.checked_add(bytes).filter(|&n| n <= self.options.limit);
        self.charged.fetch_update(Relaxed, Relaxed, add).is_ok()
    }

    fn refund(&self, bytes: usize) {
        self.charged.fetch_sub(bytes, Relaxed);
    }

    fn owner(&self, block: Block) -> Option<annotate::Owner> {
        let holds = |chunk: &Chunk| chunk.tag_of(block.address()).is_some();
        self.store.with(|store| store.arena.chunks().find(holds).map(Chunk::owner))
    }

    fn backing(&self) -> &impl Backing {
        &self.backing
    }

    fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    fn snapshot(&self) -> Stats {
        let mut stats = self.ledger.stats();
        self.store.with(|store| {
            for class in SizeClass::all() {
                let shelf = store.shelf(class);
                let live = shelf.out().saturating_sub(store.cache.blocks(class));
                stats.add_class(class.size(), live, shelf.capacity());
            }
            stats.chunks = store.arena.chunks().count();
            stats.reserved_bytes = store.arena.reserved_bytes();
        });
        stats
    }
}
