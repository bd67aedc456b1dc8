//! How the heap takes blocks and checks frees.

use crate::memory::atomic::Ordering::Relaxed;
use core::alloc::Layout;

use super::address_map::{self, SLICE};
use super::large::{self, LARGEST_POOLED};
use super::ledger::{LEDGER, LIMIT, PEAK};
use super::oversized::Oversized;
use super::pool_alloc::PoolAlloc;
use super::release::{self, Step};
use super::shards::{Shard, Trip};
use super::{cache, central_lists, chunks, page_heaps, registry, sweep, thread};
use crate::block::{Block, SizeClass, Spacing, unlikely};
use crate::memory::Limit;
use crate::memory::os::{self, MAPS_MEMORY};
use crate::report::{Fault, Ledger, MisuseKind, Stats};
use crate::route::{Accounts, Cached, Fallback, Place, Pooled, Request, Served};
use crate::span::{Fit, LargeBlocks, Tag};

fn double_free(block: Block, class: SizeClass) -> Fault {
    Fault::new(MisuseKind::DoubleFree, block.address()).in_blocks_of(class.size())
}

#[inline(always)]
fn plain_block(address: usize, class: SizeClass) -> Option<Block> {
    address_map::any_tag(address)?.plain_block_at(address, class)
}

#[cold]
fn take_uncached(fit: Fit, request: Request, trip: &Trip) -> Option<Served> {
    match fit {
        Fit::Class(class) => cache::allocate_uncached(class, trip),
        Fit::Run(slices) => large::allocate(slices, request, trip),
    }
}

/// The checks that take no lock.
#[inline(always)]
fn locate(address: usize, fit: Option<Fit>) -> Result<Place, Fault> {
    let block = fit.and_then(|fit| address_map::any_tag(address)?.block_at(address, fit));
    // SAFETY: it is this thread's cache.
    let is_newest = |class, block| unsafe { thread::current().cache.is_newest(class, block) };
    match (block, fit) {
        (Some(block), Some(Fit::Class(class))) if is_newest(class, block) => {
            Err(double_free(block, class))
        }
        (Some(block), _) => Ok(Place::Pooled(block)),
        (None, _) if address_map::tag(address).is_none() => Ok(Place::Foreign),
        (None, _) => Err(Tag::diagnose(address, SLICE, address_map::tag)),
    }
}

// SAFETY: `Fit::of` gives the same classes, and a tag vouches for a block's class and heap.
unsafe impl Cached for PoolAlloc {
    type CachedClass = SizeClass;

    #[inline(always)]
    fn cached_class(&self, layout: Layout) -> Option<(SizeClass, usize)> {
        let class = SizeClass::of(layout, Spacing::Aligned, SLICE.bytes())?;
        MAPS_MEMORY.then(|| (class, class.size()))
    }

    #[inline(always)]
    fn pop(&self, class: SizeClass) -> Option<Block> {
        let thread = thread::current();
        // SAFETY: it is this thread's cache, and the block has just come out of it.
        unsafe {
            let block = thread.cache.pop(class)?;
            if thread.pulse.is_due() {
                unlikely();
                return Some(block).filter(|&block| !thread.cache.push(class, block));
            }
            Some(block)
        }
    }

    #[inline(always)]
    fn peek(&self, address: usize, class: SizeClass) -> Option<Block> {
        // SAFETY: it is this thread's cache.
        plain_block(address, class)
            .filter(|&block| unsafe { thread::current().cache.accepts(class, block) })
    }

    #[inline(always)]
    unsafe fn push(&self, address: usize, class: SizeClass) -> bool {
        // SAFETY: it is this thread's cache. The tag vouches for the class and the heap, and the
        // caller for the rest.
        plain_block(address, class)
            .is_some_and(|block| unsafe { thread::current().cache.push(class, block) })
    }
}

// SAFETY: a class's size is a multiple of the alignment, and runs start on a slice boundary. The
// address map has a tag for every address in a chunk.
unsafe impl Pooled for PoolAlloc {
    type Class = Fit;
    const SPILLS: bool = true;

    #[inline(always)]
    fn class_of(&self, layout: Layout) -> Option<Fit> {
        Fit::of(layout, Spacing::Aligned, SLICE, LARGEST_POOLED)
            .filter(|_| MAPS_MEMORY && layout.align() <= SLICE.bytes())
    }

    #[inline(always)]
    fn block_size(&self, fit: Fit) -> usize {
        fit.bytes(SLICE)
    }

    #[inline(always)]
    fn take(&self, fit: Fit, request: Request) -> Option<Served> {
        thread::slow_path(|cache, trip| {
            let Some(cache) = cache else { return take_uncached(fit, request, trip) };
            cache.making_way(trip, || match fit {
                Fit::Class(class) => cache.allocate(class, request.zeroing, trip),
                Fit::Run(slices) => large::allocate(slices, request, trip),
            })
        })
    }

    #[inline(always)]
    fn locate(&self, address: usize, fit: Option<Fit>) -> Result<Place, Fault> {
        let place = locate(address, fit)?;
        // With nothing cached, the block that was freed last has gone straight home.
        if let (Place::Pooled(block), Some(Fit::Class(class))) = (place, fit)
            && thread::current().cache.blocks(class) == 0
            && central_lists::is_free(class, block)
        {
            return Err(double_free(block, class));
        }
        Ok(place)
    }

    #[inline]
    fn contains(&self, address: usize) -> bool {
        address_map::tag(address).is_some()
    }

    #[inline(always)]
    unsafe fn give(&self, address: usize, fit: Option<Fit>) -> Result<Place, Fault> {
        #[cfg(feature = "__testing")]
        os::with_local(&thread::SLOW_FREES, |count| count.update(|count| count + 1));
        let place = locate(address, fit)?;
        let (Place::Pooled(block), Some(fit)) = (place, fit) else { return Ok(place) };
        thread::slow_path(|cache, trip| {
            // A cache must not hand out a block of the profiler's spans for ordinary use.
            #[cfg(feature = "profile")]
            let cache = cache.filter(|_| !central_lists::is_for_samples(block));
            // SAFETY: the checks have passed, and the caller gives the block up.
            unsafe {
                match (fit, cache) {
                    (Fit::Class(class), Some(cache)) => cache.free(class, block, trip),
                    (Fit::Class(class), None) => central_lists::give(class, &mut [block], trip),
                    (Fit::Run(slices), _) => large::free(block, slices, trip),
                }
            }
            trip.faults
                .take_at(address)
                .map_or(Ok(place), |fault| Err(fault.in_blocks_of(self.block_size(fit))))
        })
    }

    #[inline(always)]
    unsafe fn resize(&self, block: Block, old: Fit, new: Fit) -> bool {
        let (Fit::Run(old), Fit::Run(new)) = (old, new) else { return false };
        // SAFETY: passed on to the caller.
        thread::slow_path(|_, trip| unsafe { large::resize(block, old, new, trip) }).is_some()
    }

    #[inline(always)]
    fn note_copied(&self, bytes: usize) {
        #[cold]
        #[inline(never)]
        fn release(bytes: usize) {
            thread::slow_path(|_, trip| {
                release::release_due(&mut Step::after_copying(bytes), trip)
            });
        }
        if bytes >= release::PIECE_BYTES {
            release(bytes);
        }
    }
}

impl Accounts for PoolAlloc {
    #[cold]
    fn reclaim(&self) {
        thread::after_emptying(sweep::reclaim);
    }

    fn limit(&self) -> Option<&Limit> {
        Some(&LIMIT)
    }

    fn fallback(&self) -> Option<&impl Fallback> {
        Some(&Oversized)
    }

    fn ledger(&self) -> &Ledger {
        &LEDGER
    }

    fn snapshot(&self) -> Stats {
        thread::prepare_for_fork();
        let (mut stats, page) = (LEDGER.stats(), os::page_size());
        for class in SizeClass::all() {
            let (mut capacity, mut free) = (0, 0);
            for shard in Shard::in_use() {
                central_lists::with_list(shard, class, |list| {
                    (capacity, free) = (capacity + list.capacity(), free + list.free());
                    stats.released_bytes += list.released_pages() * page;
                });
            }
            if capacity > 0 {
                let cached = registry::all().map(|thread| thread.cache.blocks(class)).sum();
                stats.add_spans(class.size(), capacity, free, cached);
            }
        }
        LargeBlocks::add_to(large::totals(), SLICE, &mut stats);
        for shard in Shard::in_use() {
            page_heaps::with_pages(shard, |pages| {
                stats.reserved_bytes += pages.heap.reserved_bytes();
                stats.vacant_bytes += pages.heap.resident_slices() * SLICE.bytes();
                stats.released_bytes += pages.heap.released_slices() * SLICE.bytes();
                for chunk in pages.heap.chunks() {
                    let metadata = chunks::metadata_bytes(chunk);
                    stats.chunks += 1;
                    stats.metadata_bytes += metadata;
                    stats.released_bytes += chunk.geometry.header_bytes() - metadata;
                }
            });
        }
        stats.peak_held_bytes = PEAK.load(Relaxed);
        stats.settled()
    }
}
