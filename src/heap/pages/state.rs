//! The tier's state.

use super::address_map::{AddressMap, SLICE};
use super::huge_pages::Advised;
use super::retention::{Retention, Usage};
use crate::heap::probe::{Event, locked};
use crate::heap::trip::{Apart, MOST_SHARDS, Shard};
use crate::memory::atomic::{AtomicU8, AtomicUsize, Ordering::Relaxed};
use crate::memory::{Limit, Lock, os};
use crate::span::{Chunk, LargeBlocks, PageHeap, Run};

pub(in crate::heap) struct Pages {
    pub(in crate::heap) map: AddressMap,
    /// It is charged with what the heap holds from the operating system or has forwarded.
    pub(in crate::heap) limit: Apart<Limit>,
    /// All that the operating system has ever taken back, wrapping.
    pub(in crate::heap) released: Apart<AtomicUsize>,
    /// The usable slices of all chunks.
    pub(super) usable_slices: AtomicUsize,
    /// The highest that a thread has been given.
    pub(in crate::heap) last_shard: AtomicU8,
    pub(super) shards: [PageShard; MOST_SHARDS],
}

#[repr(align(128))]
pub(super) struct PageShard {
    keeper: Lock<Keeper>,
    /// The length of one of the longest resident runs, for other shards to read without the lock.
    pub(super) on_show: AtomicUsize,
    pub(super) advised: Advised,
    /// Those that the shard's threads have begun, less those that they have ended.
    pub(super) large: LargeBlocks,
}

/// Invariant: each of `empty` is a chunk of the page heap, and all of it is released.
pub(in crate::heap) struct Keeper {
    pub(in crate::heap) heap: PageHeap,
    pub(super) retention: Retention,
    /// The chunks that were emptied last, newest first. They stay mapped, or a second free of a large
    /// block would pass for a foreign pointer, and go to the system allocator unchecked.
    pub(super) empty: [Option<Chunk>; 4],
}

// SAFETY: the handles lead to memory that the page heap owns, whichever thread holds it.
unsafe impl Send for Keeper {}

impl Pages {
    pub(in crate::heap) const fn new() -> Self {
        Self {
            map: AddressMap::new(),
            limit: Apart(Limit::new(Limit::NONE)),
            released: Apart(AtomicUsize::new(0)),
            usable_slices: AtomicUsize::new(0),
            last_shard: AtomicU8::new(0),
            shards: [const {
                PageShard {
                    keeper: Lock::new(Keeper {
                        heap: PageHeap::new(),
                        retention: Retention::new(),
                        empty: [None; _],
                    }),
                    on_show: AtomicUsize::new(0),
                    advised: Advised::new(),
                    large: LargeBlocks::new(),
                }
            }; _],
        }
    }

    /// This shard, and then the others that are in use.
    #[inline]
    pub(in crate::heap) fn shards_from(
        &self,
        Shard(first): Shard,
    ) -> impl Iterator<Item = Shard> + use<> {
        let count = self.last_shard.load(Relaxed).max(first) + 1;
        (first..first + count).map(move |nth| Shard(if nth < count { nth } else { nth - count }))
    }

    pub(in crate::heap) fn all_shards(&self) -> impl Iterator<Item = Shard> + use<> {
        self.shards_from(Shard::FIRST)
    }

    #[inline]
    pub(in crate::heap) fn with_keeper<R>(
        &self,
        shard: Shard,
        section: impl FnOnce(&mut Keeper) -> R,
    ) -> R {
        let shard = shard.entry(&self.shards);
        locked(&shard.keeper, Event::PageHeapLock, |keeper| {
            let result = section(keeper);
            shard.on_show.store(keeper.heap.long_resident_slices(), Relaxed);
            result
        })
    }

    #[inline]
    pub(super) fn usage(&self, heap: &PageHeap) -> Usage {
        let (all, vacant) = (heap.usable_slices(), heap.resident_slices());
        let share = (all * 256).checked_div(self.usable_slices.load(Relaxed)).unwrap_or(0);
        Usage { used: all - vacant - heap.released_slices(), vacant, share }
    }
}

#[inline]
pub(super) fn shard_of(run: Run) -> Shard {
    Shard::from_byte(run.chunk().shard)
}

/// Every run is whole pages, so that all of any can be released.
#[inline]
pub(super) fn whole_pages(slices: usize) -> usize {
    let mask = SLICE.holding(os::page_size()) - 1;
    (slices + mask) & !mask
}
