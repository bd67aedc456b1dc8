//! Where new memory gets huge pages.
//!
//! A huge page is faulted in several times faster than its small pages, but one written byte makes all
//! of it resident. So small blocks, which are dense, and long buffers that grow, which are full, get
//! them. Other buffers get them while those before them turn out to have been filled. What started
//! on small pages is made a huge one once it has all been handed out, if it turns out to be filled.
//!
//! Advice is never left on vacant memory, where khugepaged would fill in what was released. A short
//! range is advised only for as long as it takes to fault it in. A long one keeps its advice while it
//! is among the last few, so that capacity that is never used costs nothing and mappings stay few.

use crate::memory::atomic::{AtomicPtr, AtomicUsize, Ordering::Relaxed};
use core::ops::Range;
use core::ptr::{self, NonNull};

use super::address_map::SLICE;
use super::shards::{MOST_SHARDS, Shard};
use crate::block::annotate;
use crate::memory::os::{self, huge_pages};
use crate::span::Chunk;

pub(super) const HUGE_PAGE: usize = huge_pages::BYTES;
pub(super) const HUGE_PAGE_SLICES: usize = SLICE.within(HUGE_PAGE);
/// A range of this length is sure to hold a whole huge page.
pub(super) const LONG: usize = 2 * HUGE_PAGE;
/// The most that a program which stops filling its buffers can lose before that is noticed.
const MOST_TRUST: usize = 32 << 20;
/// A buffer may be allocated with a few others before any is filled.
const PATIENCE: usize = 3;
const ADVISED_RANGES: usize = 16;

/// What new memory is for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Purpose {
    SmallBlocks,
    Buffer,
    /// A buffer that has outgrown this many bytes.
    Growth(usize),
}

/// What one shard has seen of how buffers are filled. Racing threads can only make it a worse guess.
struct Forecast {
    /// An earlier buffer whose residency tells whether it was filled, or null.
    sample: AtomicPtr<u8>,
    sample_len: AtomicUsize,
    /// How many looks in a row have found a sample unfilled.
    misses: AtomicUsize,
    /// How many bytes the last filled sample earned, and how many of them are left.
    trust: AtomicUsize,
    credit: AtomicUsize,
    /// Long ranges that have advice. The low bits of each count its huge pages.
    advised: [AtomicPtr<u8>; ADVISED_RANGES],
    turn: AtomicUsize,
}

static FORECASTS: [Forecast; MOST_SHARDS] = [const {
    Forecast {
        sample: AtomicPtr::new(ptr::null_mut()),
        sample_len: AtomicUsize::new(0),
        misses: AtomicUsize::new(0),
        trust: AtomicUsize::new(0),
        credit: AtomicUsize::new(0),
        advised: [const { AtomicPtr::new(ptr::null_mut()) }; ADVISED_RANGES],
        turn: AtomicUsize::new(0),
    }
}; MOST_SHARDS];

/// Whether a buffer's pages are in memory, judging by those just past its middle.
pub(super) fn is_filled(start: *const u8, len: usize) -> Option<bool> {
    os::is_resident(start.wrapping_add(len / 2), (len / 2).min(64 << 10))
}

/// What huge pages waste under a buffer of which only the start is used.
fn stake(len: usize) -> usize {
    len.clamp(HUGE_PAGE, LONG)
}

impl Forecast {
    fn look_at_sample(&self) {
        let (sample, len) = (self.sample.load(Relaxed), self.sample_len.load(Relaxed));
        if sample.is_null() {
            return;
        }
        let (mut trust, mut misses) = (self.trust.load(Relaxed), 0);
        if is_filled(sample, len) == Some(true) {
            trust = (2 * trust).saturating_add(len).min(MOST_TRUST);
            self.credit.store(trust, Relaxed);
        } else {
            trust /= 2;
            misses = self.misses.load(Relaxed).wrapping_add(1);
        }
        self.trust.store(trust, Relaxed);
        self.misses.store(misses, Relaxed);
        if misses.is_multiple_of(PATIENCE) {
            self.sample.store(ptr::null_mut(), Relaxed);
        }
    }

    /// Takes a last look at the sample, if it starts in this memory.
    fn settle_sample_in(&self, memory: NonNull<[u8]>) {
        if self.sample.load(Relaxed).addr().wrapping_sub(memory.addr().get()) < memory.len() {
            self.look_at_sample();
            self.sample.store(ptr::null_mut(), Relaxed);
        }
    }

    fn expects_filled(&self, len: usize) -> bool {
        let has_credit = || self.credit.load(Relaxed) >= stake(len);
        if len >= LONG || !has_credit() {
            self.look_at_sample();
        }
        has_credit() || len >= LONG && self.misses.load(Relaxed) < PATIENCE
    }

    fn note_buffer(&self, buffer: NonNull<[u8]>, is_huge: bool) {
        if is_huge {
            self.credit
                .store(self.credit.load(Relaxed).saturating_sub(stake(buffer.len())), Relaxed);
        }
        if is_huge && buffer.len() < LONG {
            // It is resident whether or not it is filled, and an older sample would be out of date
            // by the time that the credit is spent.
            self.sample.store(ptr::null_mut(), Relaxed);
        } else if self.sample.load(Relaxed).is_null() {
            self.sample_len.store(buffer.len(), Relaxed);
            self.sample.store(buffer.cast().as_ptr(), Relaxed);
        }
    }
}

/// Whether `len` bytes of new memory should have huge pages.
pub(super) fn are_wanted(shard: Shard, len: usize, purpose: Purpose) -> bool {
    huge_pages::are_allowed()
        && match purpose {
            Purpose::SmallBlocks => true,
            Purpose::Growth(filled) if filled >= HUGE_PAGE => true,
            _ => shard.entry(&FORECASTS).expects_filled(len),
        }
}

/// Hears of new memory that was handed out, and of whether it got huge pages.
pub(super) fn note_use(shard: Shard, memory: NonNull<[u8]>, purpose: Purpose, is_huge: bool) {
    match purpose {
        Purpose::SmallBlocks => {}
        // A buffer that grows says nothing about those that start out large.
        Purpose::Growth(_) if !is_huge || memory.len() >= LONG => {}
        _ => shard.entry(&FORECASTS).note_buffer(memory, is_huge),
    }
}

/// The whole huge pages in a range, if there are any.
pub(super) fn within(memory: NonNull<[u8]>) -> Option<NonNull<[u8]>> {
    let lead = memory.addr().get().wrapping_neg() % HUGE_PAGE;
    let len =
        memory.len().checked_sub(lead).filter(|&len| len >= HUGE_PAGE)? / HUGE_PAGE * HUGE_PAGE;
    Some(NonNull::slice_from_raw_parts(
        NonNull::new(memory.cast::<u8>().as_ptr().wrapping_add(lead))?,
        len,
    ))
}

/// Asks for huge pages in part of a chunk.
fn advise(chunk: Chunk, pages: NonNull<[u8]>) {
    // Withdrawn advice leaves a mark, and only ranges with the same marks merge into one mapping.
    if !chunk.is_advised.swap(true, Relaxed) {
        huge_pages::advise(chunk.whole(), false);
    }
    huge_pages::advise(pages, true);
}

/// # Safety
/// The pages are whole huge ones in the chunk, and the caller's. They hold nothing of value.
unsafe fn prepare(chunk: Chunk, pages: NonNull<[u8]>) {
    // A page table that is left from small pages would keep a huge one out, and this frees it.
    if chunk.has_released.load(Relaxed) {
        // SAFETY: passed on to the caller. Linux needs no commit afterwards.
        unsafe { os::purge(pages) };
    }
    advise(chunk, pages);
}

/// Hears that new slices were handed out. If they finish a huge page's worth of small pages, most of
/// which are filled, those become one. In a chunk that has released memory, that could undo it.
/// Returns whether it has asked for that.
pub(super) fn promote(chunk: Chunk, new: &Range<usize>) -> bool {
    let end = new.start.next_multiple_of(HUGE_PAGE_SLICES);
    if end == new.start || end > new.end || chunk.has_released.load(Relaxed) {
        return false;
    }
    let page = chunk.memory(end - HUGE_PAGE_SLICES..end);
    let is_due =
        huge_pages::are_allowed() && os::is_resident(page.cast().as_ptr(), HUGE_PAGE) == Some(true);
    if is_due {
        // Afterwards, a sample in the page would look filled whether or not it is.
        Shard::from_byte(chunk.shard).entry(&FORECASTS).settle_sample_in(page);
        advise(chunk, page);
        huge_pages::collapse(page);
        huge_pages::advise(page, false);
    }
    is_due
}

/// Faults in huge pages now.
///
/// # Safety
/// As for `prepare`.
pub(super) unsafe fn populate(chunk: Chunk, pages: NonNull<[u8]>) {
    // SAFETY: passed on to the caller.
    unsafe {
        prepare(chunk, pages);
        for page in (0..pages.len()).step_by(HUGE_PAGE).map(|offset| pages.cast::<u8>().add(offset))
        {
            annotate::with_access(page, 1, || page.write_volatile(0));
        }
    }
    huge_pages::advise(pages, false);
}

/// Lets huge pages be faulted in as a large block is filled.
///
/// # Safety
/// As for `prepare`. `note_free` hears of the pages before they are vacant again.
pub(super) unsafe fn offer(chunk: Chunk, pages: NonNull<[u8]>) {
    let forecast = Shard::from_byte(chunk.shard).entry(&FORECASTS);
    // SAFETY: passed on to the caller.
    unsafe { prepare(chunk, pages) };
    let packed = pages.cast::<u8>().as_ptr().wrapping_add(pages.len() / HUGE_PAGE);
    let unused = forecast.advised.iter().find(|place| place.load(Relaxed).is_null());
    let place = unused
        .unwrap_or_else(|| &forecast.advised[forecast.turn.fetch_add(1, Relaxed) % ADVISED_RANGES]);
    withdraw(place.swap(packed, Relaxed));
}

fn unpack(packed: *mut u8) -> Option<NonNull<[u8]>> {
    let pages = packed.addr() % HUGE_PAGE;
    Some(NonNull::slice_from_raw_parts(
        NonNull::new(packed.wrapping_sub(pages))?,
        pages * HUGE_PAGE,
    ))
}

fn withdraw(packed: *mut u8) {
    if let Some(pages) = unpack(packed) {
        huge_pages::advise(pages, false);
    }
}

/// Hears that a large block is about to shrink or to be freed.
pub(super) fn note_free(shard: Shard, memory: NonNull<[u8]>) {
    let forecast = shard.entry(&FORECASTS);
    let (start, end) = (memory.addr().get(), memory.addr().get() + memory.len());
    forecast.settle_sample_in(memory);
    if memory.len() < HUGE_PAGE {
        return;
    }
    let overlaps =
        |pages: NonNull<[u8]>| pages.addr().get() < end && start < pages.addr().get() + pages.len();
    for place in &forecast.advised {
        if unpack(place.load(Relaxed)).is_some_and(overlaps) {
            withdraw(place.swap(ptr::null_mut(), Relaxed));
        }
    }
}

pub(super) fn allow(allowed: bool) {
    huge_pages::allow(allowed);
    if !allowed {
        let places = Shard::in_use().flat_map(|shard| &shard.entry(&FORECASTS).advised);
        places.for_each(|place| withdraw(place.swap(ptr::null_mut(), Relaxed)));
    }
}
