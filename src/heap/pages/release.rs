//! Making runs vacant, and giving vacant memory back to the operating system.

use super::address_map::SLICE;
use super::huge_pages::HUGE_PAGE_SLICES;
use super::retention::epoch;
use super::state::{Keeper, Pages, shard_of};
use crate::heap::trip::{Shard, Step, Trip};
use crate::memory::atomic::Ordering::Relaxed;
use crate::memory::os;
use crate::span::{Run, Vacancy};

/// One call releases at most this much, which takes about half a millisecond in small pages.
const PIECE_SLICES: usize = 2 * HUGE_PAGE_SLICES;
/// With this much vacant, it matters how soon a quiet program next reads the clock.
const MUCH_VACANT: usize = SLICE.within(8 << 20);

impl Pages {
    /// Makes a run vacant, to be kept for a while.
    ///
    /// # Safety
    /// The run is this heap's, holds no blocks, and is the caller's to give.
    #[inline]
    pub(in crate::heap) unsafe fn put(&self, run: Run, trip: &Trip) {
        self.with_keeper(shard_of(run), |keeper| {
            // SAFETY: the caller's promise, and the chunk names its page heap.
            unsafe { keeper.heap.put(run, Vacancy::Resident(epoch(trip.now))) };
            let usage = self.usage(&keeper.heap);
            let is_due = keeper.retention.note_vacated(usage, trip.now);
            trip.must_release.update(|before| before | is_due);
            trip.left_much_vacant.update(|before| before | (usage.vacant >= MUCH_VACANT));
        });
    }

    /// Releases what the page heaps no longer want to keep. False if the step ended first.
    pub(in crate::heap) fn release_due(&self, step: &mut Step, trip: &Trip) -> bool {
        for shard in self.shards_from(trip.shard).filter(|&shard| self.has_resident(shard)) {
            loop {
                if !(step.has_time() || trip.freed_huge.get()) {
                    return false;
                }
                let Some(piece) = self.with_keeper(shard, |keeper| self.take_due(keeper, trip))
                else {
                    break;
                };
                // SAFETY: the run was just taken.
                unsafe { self.give_up(piece, trip) };
            }
        }
        true
    }

    /// Takes a piece from the end of the oldest vacant run, if that is due. It cuts between huge pages.
    fn take_due(&self, keeper: &mut Keeper, trip: &Trip) -> Option<Run> {
        let (run, since) = keeper.heap.oldest()?;
        let wanted =
            keeper.retention.wants_released(since, keeper.heap.resident_slices(), trip.now);
        let from = run.range().end.saturating_sub(wanted.min(PIECE_SLICES));
        // SAFETY: the run is vacant, and ends after that slice as something is wanted.
        (wanted > 0)
            .then(|| unsafe { keeper.heap.take_end(run, from - from % HUGE_PAGE_SLICES) })
            .inspect(|piece| keeper.retention.note_released(piece.slices(), since, trip.now))
    }

    /// Gives a run's memory to the operating system, and makes it vacant. If that is refused, a chunk
    /// with nothing else in it is unmapped, which works even on locked memory.
    ///
    /// # Safety
    /// As for `put`.
    unsafe fn give_up(&self, run: Run, trip: &Trip) {
        let (chunk, len) = (run.chunk(), run.memory().len());
        // SAFETY: the run is the caller's, and what is released is committed before it is used. A chunk
        // that has left its page heap holds no block.
        unsafe {
            let is_purged = os::purge(run.memory());
            if is_purged {
                self.limit.0.refund(len);
                self.released.0.fetch_add(len, Relaxed);
                self.release_bitmaps(chunk, run.range());
            }
            let removed = self.with_keeper(shard_of(run), |keeper| {
                let mut unwanted = chunk;
                if is_purged {
                    keeper.heap.put(run, Vacancy::Released).is_whole_chunk().then_some(())?;
                    unwanted = keeper
                        .empty
                        .iter_mut()
                        .try_fold(chunk, |newer, place| place.replace(newer))?;
                } else {
                    keeper.heap.put(run, Vacancy::Resident(epoch(trip.now)));
                    keeper.retention.note_refusal(trip.now);
                }
                Some((unwanted, keeper.heap.remove_if_vacant(unwanted)?))
            });
            removed.inspect(|&(chunk, resident)| self.unmap_chunk(chunk, resident));
        }
    }

    fn has_resident(&self, shard: Shard) -> bool {
        shard.entry(&self.shards).on_show.load(Relaxed) > 0
    }

    /// Whether there is vacant memory to release, now or once it is old enough.
    pub(in crate::heap) fn has_spare(&self) -> bool {
        self.all_shards().any(|shard| self.has_resident(shard))
    }

    /// Makes all vacant memory due for release.
    pub(in crate::heap) fn keep_none(&self) {
        for shard in self.all_shards() {
            self.with_keeper(shard, |keeper| {
                keeper.retention.keep_none(keeper.heap.resident_slices())
            });
        }
    }

    pub(in crate::heap) fn unmap_empty_chunks(&self) {
        let remove = |keeper: &mut Keeper| {
            keeper.empty = [None; _];
            keeper
                .heap
                .chunks()
                .find_map(|chunk| Some((chunk, keeper.heap.remove_if_vacant(chunk)?)))
        };
        for shard in self.all_shards() {
            while let Some((chunk, resident)) = self.with_keeper(shard, remove) {
                // SAFETY: it has just left its page heap, which found it vacant.
                unsafe { self.unmap_chunk(chunk, resident) };
            }
        }
    }
}
