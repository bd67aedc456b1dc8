//! Giving vacant memory back to the operating system, a bounded step at a time.

use core::time::Duration;

use super::address_map::SLICE;
use super::huge_pages::{HUGE_PAGE, HUGE_PAGE_SLICES};
use super::page_heaps::{self, Pages, with_pages};
use super::retention::Retention;
use super::shards::{Shard, Trip};
use crate::memory::os;
use crate::span::Run;

/// A step starts nothing new after this long, or after this many pieces of work.
const STEP_TIME: Duration = Duration::from_micros(1200);
const STEP_PIECES: usize = 256;
/// One call releases at most this much, which takes about half a millisecond in small pages.
pub(super) const PIECE_BYTES: usize = 2 * HUGE_PAGE;
const PIECE_SLICES: usize = SLICE.within(PIECE_BYTES);

/// The work that one allocation or free may do for the heap as a whole.
pub(super) struct Step {
    started: Option<Duration>,
    time: Duration,
    pieces_left: usize,
}

impl Step {
    pub(super) fn new() -> Self {
        Self { started: None, time: STEP_TIME, pieces_left: STEP_PIECES }
    }

    /// A reallocation may release as much as it copied, which takes less time than the copy did. A
    /// program that is filling a growing buffer may not call again before its peak.
    pub(super) fn after_copying(bytes: usize) -> Self {
        Self { started: None, time: Duration::MAX, pieces_left: bytes.div_ceil(PIECE_BYTES) }
    }

    /// Whether there is time for another piece of work, which is then counted.
    pub(super) fn has_time(&mut self) -> bool {
        let (now, has_piece) = (os::precise_time(), self.pieces_left > 0);
        self.pieces_left = self.pieces_left.saturating_sub(1);
        has_piece && now.saturating_sub(*self.started.get_or_insert(now)) < self.time
    }
}

/// Takes about `most` slices from the end of the oldest vacant run. It cuts between huge pages.
fn take_oldest(pages: &Pages, most: usize) -> Option<Run> {
    let (run, _) = pages.heap.oldest()?;
    let from = run.range().end.saturating_sub(most) / HUGE_PAGE_SLICES * HUGE_PAGE_SLICES;
    // SAFETY: the run is vacant, and ends after that slice as `most` is not zero.
    (most > 0).then(|| unsafe { pages.heap.take_end(run, from) })
}

/// Releases what the page heaps no longer want to keep. False if the step ended first.
pub(super) fn release_due(step: &mut Step, trip: &Trip) -> bool {
    let wanted = |pages: &mut Pages| {
        let usage = pages.usage();
        pages
            .heap
            .oldest()
            .map_or(0, |(_, since)| pages.retention.wants_released(since, usage, trip.now))
    };
    for shard in trip.shard.and_others().filter(|&shard| page_heaps::has_resident(shard)) {
        while with_pages(shard, wanted) > 0 {
            if !step.has_time() {
                return false;
            }
            let piece = with_pages(shard, |pages| {
                let (most, (_, since)) = (wanted(pages).min(PIECE_SLICES), pages.heap.oldest()?);
                take_oldest(pages, most)
                    .inspect(|piece| pages.retention.note_released(piece.slices(), since, trip.now))
            });
            let Some(piece) = piece else { break };
            // SAFETY: the run was just taken.
            unsafe { page_heaps::give_up(piece, trip) };
        }
    }
    true
}

/// Whether a page heap has vacant memory that will be released once it is old enough.
pub(super) fn is_pending() -> bool {
    Shard::in_use().any(|shard| with_pages(shard, |pages| pages.usage().has_spare()))
}

/// Releases all vacant memory, and unmaps the chunks that have nothing else.
pub(super) fn release_all(trip: &Trip) {
    for shard in Shard::in_use() {
        // What is refused, or freed meanwhile, joins the back of the queue.
        let mut left = with_pages(shard, |pages| {
            pages.retention = Retention::new();
            pages.heap.resident_slices()
        });
        while let Some(piece) = with_pages(shard, |pages| take_oldest(pages, left)) {
            left = left.saturating_sub(piece.slices());
            // SAFETY: the run was just taken.
            unsafe { page_heaps::give_up(piece, trip) };
        }
        page_heaps::unmap_empty_chunks(shard);
    }
}
