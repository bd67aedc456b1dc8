//! How the heap takes blocks and checks frees.

use core::alloc::Layout;
use core::ptr::NonNull;

use super::pool_alloc::PoolAlloc;
use super::refusal::{self, is_drained, is_exempt};
use super::state::{CACHES, HEAP, LISTS, PAGES, current, visit};
use super::thread::slow_path;
use super::zeroing;
use crate::block::{Block, SizeClass, Spacing, unlikely};
use crate::heap::pages::{HUGE, UNIT, large_fit};
use crate::heap::probe::{self, Event};
use crate::memory::Limit;
use crate::memory::os::{self, MAPS_MEMORY, SystemAllocator};
use crate::report::{Fault, Ledger, MisuseKind, Stats};
use crate::route::{Accounts, Cached, Fallback, Place, Pooled, Request, Served, Zeroing};
use crate::span::{Fit, LargeBlocks, Tag};

fn double_free(block: Block, class: SizeClass) -> Fault {
    Fault::new(MisuseKind::DoubleFree, block.address()).in_blocks_of(class.size())
}

#[inline(always)]
fn plain_block(address: usize, class: SizeClass) -> Option<Block> {
    PAGES.map.any_tag(address)?.plain_block_at(address, class)
}

/// Copies memory, and gives up its pages on the way, so that the copy adds little to the peak.
///
/// # Safety
/// The memory is the caller's, in a chunk, and not needed again. `to` is another block, as long.
#[cold]
unsafe fn drain(from: NonNull<[u8]>, to: *mut u8) {
    // All that the copy adds to the peak, and enough to make the calls cheap.
    const PIECE: usize = 2 * os::huge_pages::BYTES;
    let mut done = 0;
    while done < from.len() {
        // SAFETY: passed on to the caller. A piece of the full length is whole pages.
        unsafe {
            let start = from.cast::<u8>().add(done);
            let len = (PIECE - start.addr().get() % PIECE).min(from.len() - done);
            start.as_ptr().copy_to_nonoverlapping(to.add(done), len);
            if len == PIECE {
                os::discard(NonNull::slice_from_raw_parts(start, len));
            }
            done += len;
        }
    }
}

/// The checks that take no lock.
#[inline(always)]
fn locate(address: usize, fit: Option<Fit>) -> Result<Place, Fault> {
    let block = fit.and_then(|fit| PAGES.map.any_tag(address)?.block_at(address, fit));
    // SAFETY: it is this thread's cache.
    let newest = |class| unsafe { current().stack(class).newest() };
    match (block, fit) {
        (Some(block), Some(Fit::Class(class))) if newest(class) == Some(block) => {
            Err(double_free(block, class))
        }
        (Some(block), _) => Ok(Place::Pooled(block)),
        (None, _) if PAGES.map.tag(address).is_none() => Ok(Place::Foreign),
        (None, _) => Err(Tag::diagnose(address, UNIT, |address| PAGES.map.tag(address))),
    }
}

// SAFETY: `class_of` gives the same classes, and a tag vouches for a block's class and heap.
unsafe impl Cached for PoolAlloc {
    type CachedClass = SizeClass;

    #[inline(always)]
    fn cached_class(&self, layout: Layout) -> Option<(SizeClass, usize)> {
        let class = SizeClass::of(layout, Spacing::Staggered, usize::MAX)?;
        MAPS_MEMORY.then(|| (class, class.size()))
    }

    #[inline(always)]
    fn pop(&self, class: SizeClass) -> Option<Block> {
        let cache = current();
        // SAFETY: it is this thread's cache, and the block has just come out of it.
        unsafe {
            let block = cache.stack(class).pop()?;
            if cache.pulse.is_due() {
                unlikely();
                return Some(block).filter(|&block| !cache.stack(class).push(block));
            }
            Some(block)
        }
    }

    #[inline(always)]
    fn peek(&self, address: usize, class: SizeClass) -> Option<Block> {
        // SAFETY: it is this thread's cache.
        plain_block(address, class)
            .filter(|&block| unsafe { current().stack(class).slot_for(block).is_some() })
    }

    #[inline(always)]
    unsafe fn push(&self, address: usize, class: SizeClass) -> bool {
        // SAFETY: it is this thread's cache. The tag vouches for the class and the heap, and the
        // caller for the rest.
        plain_block(address, class)
            .is_some_and(|block| unsafe { current().stack(class).push(block) })
    }
}

// SAFETY: a class's size and its spans' starts are multiples of the alignment, and a large block is
// aligned as it is taken. The address map has a tag for every address in a chunk.
unsafe impl Pooled for PoolAlloc {
    type Class = Fit;
    const SPILLS: bool = true;
    const LARGEST_ADOPTED: usize = HUGE;

    #[inline(always)]
    fn class_of(&self, layout: Layout) -> Option<Fit> {
        let class = self.cached_class(layout).map(|(class, _)| Fit::Class(class));
        class.or_else(|| large_fit(layout).filter(|_| MAPS_MEMORY))
    }

    #[inline(always)]
    fn block_size(&self, fit: Fit) -> usize {
        fit.bytes(UNIT)
    }

    #[inline(always)]
    fn take(&self, fit: Fit, request: Request) -> Option<Served> {
        if is_exempt(request.layout.size()) {
            return None;
        }
        let mut served = slow_path(|cache, trip| {
            trip.credit.set(request.credit);
            let take = || match (fit, cache) {
                (Fit::Class(class), Some(cache)) => cache.allocate(class, request.zeroing, trip),
                (Fit::Class(class), None) => LISTS.fetch_one((trip.shard, class), trip),
                (Fit::Run(units), _) => PAGES.allocate_large(units, request, trip),
            };
            cache.map_or_else(take, |cache| cache.making_way(trip, take))
        })?;
        if zeroing::CAN_LOOK && request.zeroing == Zeroing::Zeroed && matches!(fit, Fit::Run(_)) {
            let stale = core::mem::take(&mut served.stale);
            // SAFETY: the range is in the block, which was just taken, and its ends are those of lines.
            unsafe {
                let start = served.block.start().add(stale.start);
                zeroing::zero_where_dirty(NonNull::slice_from_raw_parts(start, stale.len()));
            }
        }
        Some(served)
    }

    #[inline(always)]
    fn locate(&self, address: usize, fit: Option<Fit>) -> Result<Place, Fault> {
        let place = locate(address, fit)?;
        // With nothing cached, the block that was freed last has gone straight home.
        if let (Place::Pooled(block), Some(Fit::Class(class))) = (place, fit)
            && current().blocks(class) == 0
            && visit(|_| LISTS.is_free(class, block))
        {
            return Err(double_free(block, class));
        }
        Ok(place)
    }

    #[inline]
    fn contains(&self, address: usize) -> bool {
        PAGES.map.tag(address).is_some()
    }

    #[inline(always)]
    unsafe fn give(&self, address: usize, fit: Option<Fit>) -> Result<Place, Fault> {
        probe::count(Event::SlowFree);
        let place = locate(address, fit)?;
        let (Place::Pooled(block), Some(fit)) = (place, fit) else { return Ok(place) };
        slow_path(|cache, trip| {
            // A cache must not hand out a block of the profiler's spans for ordinary use.
            let cache = cache
                .filter(|_| !cfg!(feature = "profile") || LISTS.shard_of(block).is_for_threads());
            // SAFETY: the checks have passed, and the caller gives the block up.
            unsafe {
                match (fit, cache) {
                    (Fit::Class(class), Some(cache)) => cache.free(class, block, trip),
                    (Fit::Class(class), None) => LISTS.give(class, &mut [block], trip),
                    (Fit::Run(units), _) => PAGES.free_large(block, units, trip),
                }
            }
            let fault = trip.faults.take_at(address);
            fault.map_or(Ok(place), |fault| Err(fault.in_blocks_of(self.block_size(fit))))
        })
    }

    #[inline(always)]
    unsafe fn resize(&self, block: Block, old: Fit, new: Fit) -> bool {
        let (Fit::Run(old), Fit::Run(new)) = (old, new) else { return false };
        // SAFETY: passed on to the caller.
        slow_path(|_, trip| unsafe { PAGES.resize_large(block, old, new, trip) }).is_some()
    }

    #[inline(always)]
    unsafe fn move_contents(&self, from: *mut u8, to: *mut u8, request: Request) {
        let len = request.old_size.min(request.layout.size());
        // SAFETY: passed on to the caller. A block of the heap's is in whole committed pages.
        unsafe {
            match NonNull::new(from).filter(|_| is_drained(request) && self.contains(from.addr())) {
                Some(from) => drain(NonNull::slice_from_raw_parts(from, len), to),
                None => from.copy_to_nonoverlapping(to, len),
            }
        }
    }
}

impl Accounts for PoolAlloc {
    #[cold]
    fn retry<R>(&self, request: Request, attempt: impl Fn(Request) -> Option<R>) -> Option<R> {
        refusal::last_try(request, &attempt).or_else(|| {
            refusal::call_handler(request.layout)?;
            refusal::last_try(request, &attempt)
        })
    }

    fn is_exempt(&self, size: usize) -> bool {
        is_exempt(size)
    }

    fn limit(&self) -> Option<&Limit> {
        Some(&PAGES.limit.0)
    }

    fn fallback(&self) -> Option<&impl Fallback> {
        Some(&SystemAllocator)
    }

    fn ledger(&self) -> &Ledger {
        &HEAP.ledger
    }

    fn snapshot(&self) -> Stats {
        let (mut stats, page) = (HEAP.ledger.stats(), os::page_size());
        visit(|_| {
            for class in SizeClass::all() {
                let (mut capacity, mut free) = (0, 0);
                for shard in PAGES.all_shards() {
                    LISTS.with_list(shard, class, |list| {
                        (capacity, free) = (capacity + list.capacity(), free + list.free());
                        stats.released_bytes += list.released_pages() * page;
                    });
                }
                if capacity > 0 {
                    let cached = CACHES.all().map(|cache| cache.blocks(class)).sum();
                    stats.add_spans(class.size(), capacity, free, cached);
                }
            }
            PAGES.add_chunks_to(&mut stats);
        });
        LargeBlocks::add_to(PAGES.large_totals(), UNIT, &mut stats);
        stats.peak_held_bytes = PAGES.limit.0.peak();
        stats.limit_bytes = PAGES.limit.0.bytes();
        stats.settled()
    }
}

impl Fallback for SystemAllocator {
    fn may_grant(&self, bytes: usize) -> bool {
        bytes <= HUGE || PAGES.limit.0.bytes().is_none() || !MAPS_MEMORY || os::would_grant(bytes)
    }

    /// A block keeps the advice when it is resized.
    unsafe fn note_served(&self, block: NonNull<u8>, request: Request) {
        let is_newly_huge = (request.old_size..request.layout.size()).contains(&HUGE);
        if is_newly_huge && os::huge_pages::are_allowed() {
            // SAFETY: passed on to the caller.
            unsafe { os::huge_pages::advise_system_block(block) };
        }
    }
}
