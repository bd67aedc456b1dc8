//! Large blocks, each a run of its own.

use super::address_map::SLICE;
use super::huge_pages::{Density, LONG};
use super::retention::epoch;
use super::state::{Pages, shard_of, whole_pages};
use crate::block::Block;
use crate::heap::trip::Trip;
use crate::report::{Fault, MisuseKind};
use crate::route::{Request, Served};
use crate::span::{Fit, LargeBlocks, Run, Vacancy};

/// Larger requests go to the system allocator. Reusing a run is several times faster than mapping and
/// faulting afresh at any size, but a run that cannot grow where it is gets copied, and `mremap` never
/// copies. The line bounds what that copy adds to the peak.
pub const LARGEST_POOLED: usize = if usize::BITS > 32 { 128 << 20 } else { 16 << 20 };

impl Pages {
    fn large(&self, trip: &Trip) -> &LargeBlocks {
        &trip.shard.entry(&self.shards).large
    }

    /// The number of large blocks, and of their slices.
    pub(in crate::heap) fn large_totals(&self) -> [usize; 2] {
        let all = self.all_shards().map(|shard| shard.entry(&self.shards).large.totals());
        all.fold([0; 2], |sums, more| {
            [sums[0].wrapping_add(more[0]), sums[1].wrapping_add(more[1])]
        })
    }

    pub(in crate::heap) fn allocate_large(
        &self,
        slices: usize,
        request: Request,
        trip: &Trip,
    ) -> Option<Served> {
        let is_growing = (1..request.layout.size()).contains(&request.old_size);
        let density = if is_growing { Density::Dense } else { Density::Unknown };
        let take = |slices| {
            self.take_resident(slices, trip).or_else(|| self.take_any(slices, density, trip))
        };
        // A block that has to move gets room to grow, or small steps would copy it again and again.
        let roomy = SLICE.within((request.old_size + request.old_size / 2).min(LARGEST_POOLED));
        let taken = if is_growing && roomy > slices && self.can_be_generous(trip) {
            take(roomy).or_else(|| trip.may_grow.get().then(|| take(slices))?)
        } else {
            take(slices)
        }?;
        let offset = |index: usize| index.saturating_sub(taken.run.index()) * SLICE.bytes();
        // SAFETY: the run was just taken, and is long enough.
        let block = unsafe { self.large(trip).begin(taken.run, slices) };
        Some(Served { block, stale: offset(taken.stale.start)..offset(taken.stale.end) })
    }

    /// # Safety
    /// The block has passed the checks for this length, and the caller gives it up.
    pub(in crate::heap) unsafe fn free_large(&self, block: Block, slices: usize, trip: &Trip) {
        // SAFETY: passed on to the caller.
        unsafe {
            match self.map.tag(block.address()).and_then(|tag| self.large(trip).end(tag, slices)) {
                Some(run) => {
                    self.withdraw_advice_from(run);
                    self.put(run, trip);
                }
                None => trip.faults.note(Fault::new(MisuseKind::DoubleFree, block.address())),
            }
        }
    }

    #[inline]
    fn withdraw_advice_from(&self, run: Run) {
        let (start, len) = (run.start().addr().get(), run.memory().len());
        if len >= LONG {
            shard_of(run).entry(&self.shards).advised.withdraw(|at| at.wrapping_sub(start) < len);
        }
    }

    /// Changes a block's length where it is, if there is room.
    ///
    /// # Safety
    /// The block is the caller's, and of `old` slices.
    pub(in crate::heap) unsafe fn resize_large(
        &self,
        block: Block,
        old: usize,
        new: usize,
        trip: &Trip,
    ) -> Option<()> {
        let (tag, slices) = (self.map.tag(block.address())?, whole_pages(new));
        // SAFETY: the block keeps its run, which has `new` slices by the end.
        unsafe {
            let run = Run::of(tag);
            if slices > run.slices() {
                run.append(self.take_after(run, slices - run.slices(), trip)?.run);
            }
            self.large(trip).resize(tag, old, new);
            if new < old && slices < run.slices() {
                self.withdraw_advice_from(run);
                run.split(slices).inspect(|&end| self.put(end, trip));
            }
        }
        Some(())
    }

    /// Makes vacant the room that large blocks have to grow.
    ///
    /// # Safety
    /// No other thread is on a trip.
    pub(in crate::heap) unsafe fn take_back_room(&self, trip: &Trip) {
        self.withdraw_advice();
        for shard in self.all_shards() {
            self.with_keeper(shard, |keeper| {
                for chunk in keeper.heap.chunks() {
                    let mut index = 0;
                    while let Some(run) = Run::at(chunk, index) {
                        if let Some(Fit::Run(slices)) = run.tags().first().and_then(|tag| tag.fit())
                            && let Some(room) = run.split(whole_pages(slices))
                        {
                            // SAFETY: the room is no part of the block, whose owner is not at work.
                            unsafe { keeper.heap.put(room, Vacancy::Resident(epoch(trip.now))) };
                        }
                        index = run.range().end;
                    }
                }
            });
        }
    }
}
