//! The heap's slices: mapped from the operating system, and given back to it.

use core::ptr::NonNull;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::address_map::{self, SLICE};
use super::retention::Retention;
use crate::memory::os::{self, Instant};
use crate::memory::{Growth, Lock};
use crate::span::{Arena, Chunk, Residency, Span, SpanList};

const GROWTH: Growth = Growth {
    first: 2 << 20,
    factor: 2,
    largest: if usize::BITS > 32 { 64 << 20 } else { 16 << 20 },
};
/// Below this size a heap uses no huge pages, so that small programs stay small.
const HUGE_PAGES_FROM: usize = 4 << 20;
const HUGE_PAGE: usize = 2 << 20;

static HUGE_PAGES_ALLOWED: AtomicBool = AtomicBool::new(true);

pub(super) struct Pages {
    pub(super) arena: Arena,
    retention: Retention,
    /// All the physical memory ever given back, wrapping.
    released_bytes: usize,
}

/// Taken after a shelf's lock, if both are held.
pub(super) static PAGES: Lock<Pages> =
    Lock::new(Pages { arena: Arena::new(), retention: Retention::new(), released_bytes: 0 });

impl Pages {
    fn dirty(&self) -> usize {
        self.arena.vacant_slices(Residency::Dirty)
    }

    fn used(&self) -> usize {
        let vacant = self.dirty() + self.arena.vacant_slices(Residency::Clean);
        SLICE.within(self.arena.reserved_bytes()) - vacant
    }

    #[inline]
    fn take_dirty(&mut self, slices: usize) -> Option<Span> {
        let run = self.arena.take(slices, Residency::Dirty)?;
        self.retention.note_dirty(self.dirty());
        Some(run)
    }

    fn take_clean(&mut self, slices: usize) -> Option<Span> {
        let run = self.arena.take(slices, Residency::Clean)?;
        // SAFETY: the run is in a mapped chunk, and goes back untouched if it cannot be used.
        unsafe {
            if !os::reuse(run.start(), run.len()) {
                self.arena.put(run, Residency::Clean);
                return None;
            }
        }
        self.retention.note_faulted(slices, Instant::now);
        let chunk = run.chunk();
        if self.wants_huge_pages() && chunk.clean_slices() < chunk.slices() / 4 {
            set_huge_pages(chunk, true);
        }
        Some(run)
    }

    fn wants_huge_pages(&self) -> bool {
        HUGE_PAGES_ALLOWED.load(Relaxed) && self.arena.reserved_bytes() >= HUGE_PAGES_FROM
    }

    /// Maps a chunk with room for `slices`. Holding the lock keeps racing threads to one chunk.
    #[cold]
    fn grow(&mut self, slices: usize) -> Option<()> {
        let least = Chunk::bytes_for(slices, SLICE).max(os::page_size()).next_power_of_two();
        let (start, len) =
            GROWTH.candidates(self.arena.reserved_bytes(), least).find_map(|len| {
                // Aligned to its size, a chunk is whole huge pages and lies in one leaf of the map.
                let len = 1 << len.ilog2();
                Some((os::map(len, len)?, len))
            })?;
        let Some(tags) = address_map::claim(start.addr().get()) else {
            // SAFETY: the mapping is new and unused.
            unsafe { os::unmap(start, len) };
            return None;
        };
        let huge_pages = self.wants_huge_pages();
        os::advise_huge_pages(start, len, huge_pages);
        // SAFETY: the mapping is aligned and large enough. No other chunk is at this address, so its
        // tags are foreign, and they are all in one leaf.
        unsafe {
            let whole = Span::format_chunk(start, len, SLICE, Some(tags));
            whole.chunk().huge_pages.set(huge_pages);
            self.arena.add_chunk(whole, Residency::Clean);
        }
        Some(())
    }
}

fn set_huge_pages(chunk: Chunk, wanted: bool) {
    if chunk.huge_pages.replace(wanted) != wanted {
        os::advise_huge_pages(chunk.start(), chunk.len(), wanted);
    }
}

pub(super) fn allow_huge_pages(allowed: bool) {
    let pages = PAGES.lock();
    HUGE_PAGES_ALLOWED.store(allowed, Relaxed);
    if !allowed {
        pages.arena.chunks().for_each(|chunk| set_huge_pages(chunk, false));
    }
}

/// Asks for huge pages under a block of the system allocator's that is sure to hold a whole one.
pub(super) fn advise_forwarded(block: NonNull<[u8]>) {
    if block.len() >= 2 * HUGE_PAGE && HUGE_PAGES_ALLOWED.load(Relaxed) {
        os::advise_huge_pages(block.cast(), block.len(), true);
    }
}

/// A run that already has physical memory.
#[inline]
pub(super) fn take_dirty(slices: usize) -> Option<Span> {
    PAGES.lock().take_dirty(slices)
}

/// A run from anywhere, a new chunk included.
pub(super) fn take_any(slices: usize) -> Option<Span> {
    let mut pages = PAGES.lock();
    pages.take_dirty(slices).or_else(|| {
        if !pages.arena.has_run(slices, Residency::Clean) {
            pages.grow(slices)?;
        }
        pages.take_clean(slices)
    })
}

/// # Safety
/// The runs are retired spans of this heap.
pub(super) unsafe fn put(runs: &SpanList) {
    let excess = {
        let mut pages = PAGES.lock();
        while let Some(run) = runs.pop() {
            // SAFETY: passed on to the caller.
            unsafe { pages.arena.put(run, Residency::Dirty) };
        }
        let (dirty, used) = (pages.dirty(), pages.used());
        pages.retention.excess(dirty, used, Instant::now)
    };
    if excess > 0 {
        release(excess);
    }
}

pub(super) fn release_idle() {
    let idle = {
        let mut pages = PAGES.lock();
        let (dirty, used) = (pages.dirty(), pages.used());
        // Read under the lock, so that it is never earlier than another thread's reading.
        pages.retention.idle(dirty, used, Instant::now())
    };
    if idle > 0 {
        release(idle);
    }
}

pub(super) fn released_bytes() -> usize {
    PAGES.lock().released_bytes
}

pub(super) fn release_all() {
    let dirty = {
        let mut pages = PAGES.lock();
        pages.retention.forget();
        pages.dirty()
    };
    release(dirty);
}

/// Purges `slices` dirty slices and unmaps the chunks that are then wholly clean. The slow system
/// calls run without the lock.
#[cold]
fn release(mut slices: usize) {
    while let Some(run) = take_for_purging(slices) {
        slices = slices.saturating_sub(run.slices());
        // SAFETY: the run is vacant and ours, and `take_clean` calls `reuse`.
        let purged = unsafe { os::purge(run.start(), run.len()) };
        let mut pages = PAGES.lock();
        pages.released_bytes = pages.released_bytes.wrapping_add(purged);
        // SAFETY: the run came from this arena.
        unsafe { pages.arena.put(run, Residency::Clean) };
        // The kernel would in time fill a sparse chunk's holes to make huge pages of it.
        let chunk = run.chunk();
        if chunk.clean_slices() > chunk.slices() / 2 {
            set_huge_pages(chunk, false);
        }
    }
    while let Some((start, len)) = remove_clean_chunk() {
        // SAFETY: the chunk is a whole mapping that nothing refers to any more.
        unsafe { os::unmap(start, len) };
    }
}

fn take_for_purging(most: usize) -> Option<Span> {
    if most == 0 {
        return None;
    }
    let mut pages = PAGES.lock();
    let run = pages.arena.take_for_purging(most)?;
    let dirty = pages.dirty();
    pages.retention.note_dirty(dirty);
    Some(run)
}

fn remove_clean_chunk() -> Option<(NonNull<u8>, usize)> {
    let pages = PAGES.lock();
    // SAFETY: the chunk has left the arena and holds no span.
    pages.arena.remove_vacant_chunk(Residency::Clean).map(|chunk| unsafe { chunk.dismantle() })
}
