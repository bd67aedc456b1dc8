//! Each shard's central lists, which stand between the thread caches and the page heaps.

use crate::memory::atomic::{AtomicUsize, Ordering::Relaxed};
use core::mem::MaybeUninit;

use super::address_map::{self, SLICE};
use super::huge_pages::Purpose;
use super::shards::{LockKind, MOST_SHARDS, Shard, Trip, locked};
use super::{chunks, ledger, page_heaps};
use crate::block::{Block, SizeClass};
use crate::memory::{Lock, os};
use crate::report::{Fault, MisuseKind};
use crate::span::{CentralList, Emptied, Fit, Span, Tag, Taken};

/// Taking from another shard shares its spans' cache lines, which is worth it only for this much.
const PLENTY_BYTES: usize = 64 << 10;

#[repr(align(64))]
struct Shared {
    list: Lock<CentralList>,
    /// The list's free blocks, to be read without the lock.
    free: AtomicUsize,
}

static SHARED: [[Shared; SizeClass::COUNT]; MOST_SHARDS] = [const {
    [const { Shared { list: Lock::new(CentralList::new()), free: AtomicUsize::new(0) } };
        SizeClass::COUNT]
}; MOST_SHARDS];

#[inline(always)]
fn shared(shard: Shard, class: SizeClass) -> &'static Shared {
    class.entry(shard.entry(&SHARED))
}

pub(super) fn locks_of(shard: Shard) -> impl Iterator<Item = &'static Lock<CentralList>> {
    shard.entry(&SHARED).iter().map(|shared| &shared.list)
}

#[inline(always)]
pub(super) fn with_list<R>(
    shard: Shard,
    class: SizeClass,
    section: impl FnOnce(&CentralList) -> R,
) -> R {
    let shared = shared(shard, class);
    locked(&shared.list, LockKind::CentralList, |list| {
        let result = section(list);
        shared.free.store(list.free(), Relaxed);
        result
    })
}

/// Blocks that `fetch` has put at the start of a slice, the one to use first last.
#[derive(Clone, Copy)]
pub(super) struct Fetched {
    /// At least one.
    pub(super) count: usize,
    pub(super) are_zeroed: bool,
}

/// # Safety
/// Any span is new and of the class.
#[inline]
unsafe fn take(
    shard: Shard,
    class: SizeClass,
    new: Option<Span>,
    blocks: &mut [MaybeUninit<Block>],
) -> Option<Fetched> {
    // SAFETY: the caller's promise, and the list is the class's and the shard's.
    let (count, are_zeroed) = with_list(shard, class, |list| unsafe {
        new.into_iter().for_each(|span| list.add(span));
        list.take((class, shard.to_byte()), blocks)
    });
    (count > 0).then_some(Fetched { count, are_zeroed })
}

/// Gets up to as many blocks as there are places, which is at least one. It prefers the shard's own
/// spans, then a new span in resident memory, then another shard's spans, and only then new memory.
#[inline]
pub(super) fn fetch(
    class: SizeClass,
    blocks: &mut [MaybeUninit<Block>],
    trip: &Trip,
) -> Option<Fetched> {
    let mut take_if_it_has = |least_bytes: usize, shard: Shard| {
        let has = shared(shard, class).free.load(Relaxed) * class.size() >= least_bytes;
        // SAFETY: no span is added.
        has.then(|| unsafe { take(shard, class, None, blocks) })?
    };
    if let Some(fetched) = take_if_it_has(1, trip.shard) {
        return Some(fetched);
    }
    let slices = page_heaps::whole_pages(Span::slices_for(class, 1, SLICE));
    let taken = match page_heaps::take_resident(slices, trip) {
        Some(taken) => taken,
        None => {
            let others = || trip.shard.and_others().filter(|shard| shard.is_for_threads());
            if let Some(fetched) = others().find_map(|shard| take_if_it_has(PLENTY_BYTES, shard)) {
                return Some(fetched);
            }
            let purpose = if class.is_small() { Purpose::SmallBlocks } else { Purpose::Buffer };
            match page_heaps::take_any(slices, purpose, trip) {
                Some(taken) => taken,
                None if !trip.may_grow.get() => return None,
                None => return others().find_map(|shard| take_if_it_has(1, shard)),
            }
        }
    };
    // SAFETY: the run was just taken for the class.
    unsafe { take_from_new(trip.shard, class, taken, blocks, trip) }
}

/// # Safety
/// The run was just taken, and holds a block of the class.
#[inline]
unsafe fn take_from_new(
    shard: Shard,
    class: SizeClass,
    taken: Taken,
    blocks: &mut [MaybeUninit<Block>],
    trip: &Trip,
) -> Option<Fetched> {
    // SAFETY: passed on to the caller.
    unsafe {
        if !chunks::charge_bitmap(taken.run, Span::planes_for(taken.run, class)) {
            page_heaps::put(taken.run, false, trip);
            return None;
        }
        take(shard, class, Some(Span::new(taken.run, class, taken.stale.is_empty())), blocks)
    }
}

/// Gets a block that the fast path will decline to free.
#[cfg(feature = "profile")]
pub(super) fn fetch_for_sample(class: SizeClass, trip: &Trip) -> Option<Block> {
    let mut one = [MaybeUninit::uninit()];
    // SAFETY: a new run is taken for the class, and either way the one place is filled.
    unsafe {
        if take(Shard::SAMPLES, class, None, &mut one).is_none() {
            let slices = page_heaps::whole_pages(Span::slices_for(class, 1, SLICE));
            let taken = page_heaps::take_resident(slices, trip)
                .or_else(|| page_heaps::take_any(slices, Purpose::SmallBlocks, trip))?;
            take_from_new(Shard::SAMPLES, class, taken, &mut one, trip)?;
        }
        Some(one[0].assume_init())
    }
}

#[cfg(feature = "profile")]
pub(super) fn is_for_samples(block: Block) -> bool {
    address_map::any_tag(block.address()).is_some_and(|tag| tag.shard() == Shard::SAMPLES.to_byte())
}

/// Sends blocks home to their spans, taking each shard's lock once. It leaves `blocks` in disorder.
///
/// # Safety
/// The blocks are the caller's to give up, or else misuse that their tags or bitmaps show.
pub(super) unsafe fn give(class: SizeClass, mut blocks: &mut [Block], trip: &Trip) {
    let shard_of = |block: Block| {
        Shard::from_byte(address_map::any_tag(block.address()).map_or(0, Tag::shard))
    };
    let emptied = Emptied::new();
    while let Some(shard) = blocks.first().copied().map(shard_of) {
        let (mut next, mut for_other_shards) = (0, 0);
        with_list(shard, class, |list| {
            while let Some(rest) = blocks.get(next..) {
                // SAFETY: the list is the class's and the shard's.
                next += unsafe {
                    list.give((class, shard.to_byte()), rest, address_map::any_tag, &emptied)
                };
                let Some(&refused) = blocks.get(next) else { break };
                // The first block's shard can differ only through misuse, which must not loop.
                if next > 0 && shard_of(refused) != shard {
                    blocks.swap(for_other_shards, next);
                    for_other_shards += 1;
                } else {
                    trip.faults.note(why_refused(class, refused));
                }
                next += 1;
            }
        });
        blocks = blocks.get_mut(..for_other_shards).unwrap_or_default();
    }
    // SAFETY: the runs hold no blocks.
    emptied.for_each(|run| unsafe { page_heaps::put(run, false, trip) });
}

#[cold]
fn why_refused(class: SizeClass, block: Block) -> Fault {
    let address = block.address();
    match address_map::tag(address).and_then(|tag| tag.block_at(address, Fit::Class(class))) {
        Some(_) => Fault::new(MisuseKind::DoubleFree, address),
        None => Tag::diagnose(address, SLICE, address_map::tag),
    }
}

/// Whether a block's span has it as free.
#[inline(never)]
pub(super) fn is_free(class: SizeClass, block: Block) -> bool {
    address_map::any_tag(block.address()).is_some_and(|tag| {
        let shard = Shard::from_byte(tag.shard());
        // SAFETY: the list is the class's and the shard's.
        with_list(shard, class, |list| unsafe { list.has((tag, class, shard.to_byte()), block) })
    })
}

/// Releases the free pages inside spans.
pub(super) fn release_free_pages(trip: &Trip) {
    let page = os::page_size();
    for (shard, class) in
        Shard::in_use().flat_map(|shard| SizeClass::all().map(move |class| (shard, class)))
    {
        // Spans that are done go to the back, so this sees each once whatever other threads do.
        let mut left = with_list(shard, class, CentralList::free);
        while left > 0
            && let Some((free, loan)) = with_list(shard, class, |list| list.lend_next(class, page))
        {
            left = left.saturating_sub(free);
            let Some(loan) = loan else { continue };
            loan.chunk().has_released.store(true, Relaxed);
            // SAFETY: the loan owns the blocks on those pages, and goes back to its own list. A run
            // that the list returns is empty.
            unsafe {
                let bytes: usize = loan
                    .stretches()
                    .filter(|&pages| os::discard(pages))
                    .map(|pages| pages.len())
                    .sum();
                let emptied = Emptied::new();
                let more = with_list(shard, class, |list| list.repay(loan, bytes / page, &emptied));
                ledger::note_released(more * page);
                emptied.for_each(|run| page_heaps::put(run, false, trip));
            }
        }
    }
}
