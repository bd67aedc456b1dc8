//! Each shard's page heap: runs for spans and large blocks, and the rule that grows it.

use crate::memory::atomic::{AtomicUsize, Ordering::Relaxed};

use super::address_map::SLICE;
use super::chunks;
use super::empty_chunks::EmptyChunks;
use super::huge_pages::{self, HUGE_PAGE, HUGE_PAGE_SLICES, LONG, Purpose};
use super::ledger::{self, LIMIT};
use super::retention::{Retention, Usage, epoch};
use super::shards::{LockKind, MOST_SHARDS, Shard, Trip, locked};
use crate::memory::{Growth, Lock, os};
use crate::span::{PageHeap, Run, Site, Taken, Vacancy};

const GROWTH: Growth = Growth {
    first: HUGE_PAGE,
    factor: 2,
    largest: if usize::BITS > 32 { 256 << 20 } else { 32 << 20 },
};
/// A new chunk has room for at least so many runs like the one that it is mapped for.
const RUNS_IN_A_CHUNK: usize = 8;
/// New runs of this length all come from one page heap, since runs merge only within a chunk. They
/// are too long to be taken often enough for its lock to matter.
const GATHERED: usize = SLICE.within(1 << 20);
/// With this much vacant, it matters how soon a quiet program next reads the clock.
const MUCH_VACANT: usize = SLICE.within(8 << 20);

pub(super) struct Pages {
    pub(super) heap: PageHeap,
    pub(super) retention: Retention,
    empty: EmptyChunks,
}

#[repr(align(128))]
struct Shared {
    pages: Lock<Pages>,
    /// For other shards to read without the lock.
    long_resident_slices: AtomicUsize,
}

static SHARED: [Shared; MOST_SHARDS] = [const {
    Shared {
        pages: Lock::new(Pages {
            heap: PageHeap::new(),
            retention: Retention::new(),
            empty: EmptyChunks::new(),
        }),
        long_resident_slices: AtomicUsize::new(0),
    }
}; MOST_SHARDS];

impl Pages {
    #[inline]
    pub(super) fn usage(&self) -> Usage {
        let (all, vacant) = (self.heap.usable_slices(), self.heap.resident_slices());
        let share = (all * 256).checked_div(chunks::usable_slices()).unwrap_or(0);
        Usage { used: all - vacant - self.heap.released_slices(), vacant, share }
    }
}

pub(super) fn lock_of(shard: Shard) -> &'static Lock<Pages> {
    &shard.entry(&SHARED).pages
}

#[inline]
pub(super) fn with_pages<R>(shard: Shard, section: impl FnOnce(&mut Pages) -> R) -> R {
    let shared = shard.entry(&SHARED);
    locked(&shared.pages, LockKind::PageHeap, |pages| {
        let result = section(pages);
        shared.long_resident_slices.store(pages.heap.long_resident_slices(), Relaxed);
        result
    })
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

pub(super) fn has_resident(shard: Shard) -> bool {
    shard.entry(&SHARED).long_resident_slices.load(Relaxed) > 0
}

/// A run that has physical memory already, from any shard. Above the limit there is none, so that
/// it is released.
#[inline]
pub(super) fn take_resident(slices: usize, trip: &Trip) -> Option<Taken> {
    if LIMIT.is_exceeded() {
        return None;
    }
    // The run that is on show may be the shortest of its bin.
    let may_have = |shard: &Shard| {
        shard.entry(&SHARED).long_resident_slices.load(Relaxed) >= slices - slices / 8
    };
    trip.shard.and_others().filter(may_have).find_map(|shard| {
        with_pages(shard, |pages| {
            let site = pages.heap.find_resident(slices)?;
            pages.retention.note_taken(slices, 0, trip.now);
            // SAFETY: the site was just found.
            Some(unsafe { pages.heap.take(site) })
        })
    })
}

/// A run from anywhere, a new chunk included.
pub(super) fn take_any(slices: usize, purpose: Purpose, trip: &Trip) -> Option<Taken> {
    if !trip.may_grow.get() {
        return None;
    }
    let home = if slices >= GATHERED { Shard::FIRST } else { trip.shard };
    let huge = huge_pages::are_wanted(home, slices * SLICE.bytes(), purpose);
    let attempt = |shard| take_at(shard, (purpose, huge), trip, |heap| heap.find(slices));
    loop {
        match attempt(home) {
            Err(Refusal::NoRoom) if grow(home, slices, trip).is_some() => {}
            Err(Refusal::NoRoom) => {
                return home.and_others().skip(1).find_map(|shard| attempt(shard).ok());
            }
            outcome => return outcome.ok(),
        }
    }
}

/// The slices right after a run in use, if they are vacant.
pub(super) fn take_after(run: Run, slices: usize, purpose: Purpose, trip: &Trip) -> Option<Taken> {
    let huge = huge_pages::are_wanted(shard_of(run), slices * SLICE.bytes(), purpose);
    take_at(shard_of(run), (purpose, huge), trip, |_| Site::after(run, slices)).ok()
}

enum Refusal {
    NoRoom,
    NoMemory,
}

/// Takes the site that `find` gives, and gets physical memory for what has none.
fn take_at(
    shard: Shard,
    (purpose, mut wants_huge): (Purpose, bool),
    trip: &Trip,
    find: impl FnOnce(&PageHeap) -> Option<Site>,
) -> Result<Taken, Refusal> {
    let (mut taken, surplus) = with_pages(shard, |pages| {
        let site = find(&pages.heap).ok_or(Refusal::NoRoom)?;
        let released = site.released_slices();
        if LIMIT.is_exceeded() || !LIMIT.charge(released * SLICE.bytes()) {
            return Err(Refusal::NoMemory);
        }
        // Small programs, and threads that need little, stay small.
        wants_huge &= pages.usage().used + site.range().len() > HUGE_PAGE_SLICES;
        pages.retention.note_taken(site.range().len(), released, trip.now);
        // SAFETY: each site was just found.
        unsafe {
            let taken = pages.heap.take(site);
            pages.empty.forget(taken.run.chunk());
            let surplus = rest_of_huge_page(&taken)
                .filter(|site| wants_huge && LIMIT.charge(site.range().len() * SLICE.bytes()));
            surplus.inspect(|site| {
                pages.retention.note_taken(site.range().len(), site.range().len(), trip.now)
            });
            Ok((taken, surplus.map(|site| pages.heap.take(site).run)))
        }
    })?;
    if taken.released.is_empty() {
        return Ok(taken);
    }
    let (run, chunk) = (taken.run, taken.run.chunk());
    let new = chunk.memory(taken.released.clone());
    let with_surplus = chunk
        .memory(taken.released.start..surplus.map_or(taken.released.end, |run| run.range().end));
    let huge = huge_pages::within(with_surplus).filter(|_| wants_huge);
    // SAFETY: the runs were just taken and hold nothing. Only a large block is as long as `LONG`.
    unsafe {
        if !os::commit(new) {
            // Only Windows refuses, and there is no surplus there.
            give_up(run, trip);
            return Err(Refusal::NoMemory);
        }
        match huge {
            Some(pages) if new.len() >= LONG => huge_pages::offer(chunk, pages),
            Some(pages) => huge_pages::populate(chunk, pages),
            None => {}
        }
        if let Some(surplus) = surplus {
            with_pages(shard, |pages| pages.heap.put(surplus, Vacancy::Resident(epoch(trip.now))));
        }
    }
    let is_huge = huge_pages::promote(chunk, &taken.released) || huge.is_some();
    ledger::note_peak();
    huge_pages::note_use(shard, new, purpose, is_huge);
    if !os::PURGE_ZEROES && chunk.has_released.load(Relaxed) {
        taken.stale = run.range();
    }
    Ok(taken)
}

/// What a short run that ends inside a huge page needs beyond itself to have all of that page.
fn rest_of_huge_page(Taken { run, released, .. }: &Taken) -> Option<Site> {
    let end = run.range().end;
    let rest = Some(end.next_multiple_of(HUGE_PAGE_SLICES) - end).filter(|&rest| rest > 0)?;
    let is_untouched = released.end == end && released.start + HUGE_PAGE_SLICES <= end + rest;
    let is_short = released.len() < SLICE.within(LONG);
    Site::after(*run, rest)
        .filter(|site| is_untouched && is_short && site.released_slices() == rest)
}

/// Makes a run vacant, to be kept for a while.
///
/// # Safety
/// The run is this heap's, holds no blocks, and is the caller's to give.
#[inline]
pub(super) unsafe fn put(run: Run, was_large: bool, trip: &Trip) {
    let slices = run.slices();
    with_pages(shard_of(run), |pages| {
        // SAFETY: the caller's promise, and the chunk names its page heap.
        let merged = unsafe { pages.heap.put(run, Vacancy::Resident(epoch(trip.now))) };
        let usage = pages.usage();
        if was_large && pages.retention.note_large_vacated(slices, usage, trip.now) {
            // SAFETY: it is vacant and resident.
            unsafe { pages.heap.release_first(merged) };
        }
        trip.must_release
            .set(pages.retention.note_vacated(usage, trip.now) | trip.must_release.get());
        trip.left_much_vacant.set((usage.vacant >= MUCH_VACANT) | trip.left_much_vacant.get());
    });
}

/// Gives a run's memory to the operating system, and makes it vacant. If that is refused, a chunk with
/// nothing else in it is unmapped, which works even on locked memory.
///
/// # Safety
/// As for `put`.
pub(super) unsafe fn give_up(run: Run, trip: &Trip) {
    let (chunk, len) = (run.chunk(), run.memory().len());
    let chunk_len = chunk.slices() * SLICE.bytes();
    chunk.has_released.store(true, Relaxed);
    // SAFETY: the run is the caller's, and `take_at` commits what is released. A chunk that has left
    // its page heap holds no block.
    unsafe {
        let is_purged = os::purge(run.memory());
        if is_purged {
            LIMIT.refund(len);
            chunks::release_bitmaps(chunk, run.range());
        }
        let vacancy =
            if is_purged { Vacancy::Released } else { Vacancy::Resident(epoch(trip.now)) };
        let removed = with_pages(shard_of(run), |pages| {
            let is_empty = pages.heap.put(run, vacancy).is_whole_chunk();
            let unwanted = if is_purged {
                is_empty.then(|| pages.empty.add(chunk))?
            } else {
                pages.retention.note_refusal(trip.now);
                Some(chunk)
            };
            unwanted.filter(|&chunk| pages.heap.remove_if_vacant(chunk).is_some())
        });
        removed.inspect(|&chunk| chunks::unmap(chunk, !is_purged));
        ledger::note_released(if is_purged { len } else { removed.map_or(0, |_| chunk_len) });
    }
}

pub(super) fn unmap_empty_chunks(shard: Shard) {
    let remove = |pages: &mut Pages| {
        pages.empty.take_one().filter(|&chunk| pages.heap.remove_if_vacant(chunk).is_some())
    };
    while let Some(chunk) = with_pages(shard, remove) {
        // SAFETY: it has just left its page heap, which found it vacant.
        unsafe { chunks::unmap(chunk, false) };
    }
}

/// Maps a chunk with room for `slices`, no larger than the limit leaves use for.
#[cold]
fn grow(shard: Shard, slices: usize, trip: &Trip) -> Option<()> {
    let (least, room) = (slices * SLICE.bytes(), LIMIT.room()?);
    let total = with_pages(shard, |pages| pages.heap.usable_slices()) * SLICE.bytes();
    let growth = Growth { largest: GROWTH.largest.min(room), ..GROWTH };
    let rounded = |len: usize| {
        if len > HUGE_PAGE {
            len.next_multiple_of(HUGE_PAGE)
        } else {
            whole_pages(SLICE.holding(len)) * SLICE.bytes()
        }
    };
    // Spare address space lets a buffer grow where it is, and is free unless memory is locked.
    let is_locked = os::locks_new_mappings();
    let spare = if is_locked { 0 } else { least.saturating_mul(RUNS_IN_A_CHUNK) };
    let total = total.max(spare).max(GROWTH.first);
    let mut candidates = growth.candidates(total, least).filter(|_| least <= room);
    let whole = candidates.find_map(|len| chunks::map(rounded(len), shard))?;
    let (chunk, memory) = (whole.chunk(), whole.memory());
    let is_resident = is_locked && LIMIT.charge(memory.len());
    let vacancy = if is_resident { Vacancy::Resident(epoch(trip.now)) } else { Vacancy::Released };
    let is_unwanted = with_pages(shard, |pages| {
        let is_overtaken = pages.heap.find(slices).is_some();
        // SAFETY: the chunk was just formatted.
        unsafe { pages.heap.add_chunk(whole, vacancy) };
        is_overtaken && pages.heap.remove_if_vacant(chunk).is_some()
    });
    if is_unwanted {
        // SAFETY: the chunk was never used.
        unsafe { chunks::unmap(chunk, is_resident) };
    }
    Some(())
}
