//! Large blocks, each a run of its own.

use core::alloc::Layout;

use super::address_map::SLICE;
use super::huge_pages::{HUGE_PAGE, LONG, Purpose};
use super::retention::epoch;
use super::state::{Pages, shard_of, whole_pages};
use super::take::Shape;
use crate::block::{Block, CACHE_LINE};
use crate::heap::trip::Trip;
use crate::memory::os;
use crate::report::{Fault, MisuseKind};
use crate::route::{Request, Served};
use crate::span::{Fit, LargeBlocks, Run, SliceSize, Taken, Vacancy};

/// Larger requests go to the system allocator.
pub const LARGEST_POOLED: usize = if usize::BITS > 32 { 1 << 30 } else { HUGE };
/// A larger block is too large to have twice, or to keep by accident.
pub const HUGE: usize = if usize::BITS > 32 { 128 << 20 } else { 16 << 20 };
/// What the sizes of large blocks are rounded to. Each starts somewhere in the first one of its run.
pub(in crate::heap) const UNIT: SliceSize = SliceSize::at_most(4096);

#[inline]
pub(in crate::heap) fn large_fit(layout: Layout) -> Option<Fit> {
    (layout.size() <= LARGEST_POOLED && layout.align() <= HUGE_PAGE)
        .then(|| Fit::Run(UNIT.holding(layout.size().max(1))))
}

/// How many of its run's slices a block of so many units needs.
#[inline]
fn slices_for(run: Run, address: usize, units: usize) -> usize {
    whole_pages(SLICE.holding(address - run.start().addr().get() + units * UNIT.bytes()))
}

impl Pages {
    fn large(&self, trip: &Trip) -> &LargeBlocks {
        &trip.shard.entry(&self.shards).large
    }

    /// The number of large blocks, and of their units.
    pub(in crate::heap) fn large_totals(&self) -> [usize; 2] {
        let all = self.all_shards().map(|shard| shard.entry(&self.shards).large.totals());
        all.fold([0; 2], |sums, more| {
            [sums[0].wrapping_add(more[0]), sums[1].wrapping_add(more[1])]
        })
    }

    pub(in crate::heap) fn allocate_large(
        &self,
        units: usize,
        request: Request,
        trip: &Trip,
    ) -> Option<Served> {
        let (bytes, align) = (units * UNIT.bytes(), request.layout.align());
        // With few addresses to spare, it could not grow here, and the system allocator has `mremap`.
        if bytes > HUGE && os::address_space() < usize::MAX {
            return None;
        }
        let is_growing = (1..request.layout.size()).contains(&request.old_size);
        let purpose = if is_growing { Purpose::Dense } else { Purpose::Buffers };
        let take = |bytes| {
            let shape = Shape::new(SLICE.holding(bytes), align);
            self.take_resident(shape, trip).or_else(|| self.take_any(shape, purpose, trip))
        };
        let is_generous = self.can_be_generous(trip);
        let step = align.max(CACHE_LINE);
        let starts = if is_generous { (UNIT.bytes() / step).max(1) } else { 1 };
        let least = bytes + (starts - 1) * step;
        // A block that has to move gets room to grow, or small steps would copy it again and again.
        let roomy = request.old_size + request.old_size / 2;
        let Taken { run, stale, .. } = if is_growing && is_generous && roomy > least {
            take(roomy).or_else(|| trip.may_grow.get().then(|| take(least))?)
        } else {
            take(least)
        }?;
        let lead = run.stagger(starts) * step;
        let offset = |index: usize| {
            (index.saturating_sub(run.index()) * SLICE.bytes()).saturating_sub(lead).min(bytes)
        };
        // SAFETY: the run was just taken, and is long enough.
        let block = unsafe { self.large(trip).begin_at(run, run.start().add(lead), units) };
        Some(Served { block, stale: offset(stale.start)..offset(stale.end) })
    }

    /// # Safety
    /// The block has passed the checks for this length, and the caller gives it up.
    pub(in crate::heap) unsafe fn free_large(&self, block: Block, units: usize, trip: &Trip) {
        // SAFETY: passed on to the caller.
        unsafe {
            match self.map.tag(block.address()).and_then(|tag| self.large(trip).end(tag, units)) {
                Some(run) => {
                    self.note_freeing(run, trip);
                    self.put(run, trip);
                }
                None => trip.faults.note(Fault::new(MisuseKind::DoubleFree, block.address())),
            }
        }
    }

    /// Hears that a block's run is about to shrink or to be freed.
    #[inline]
    fn note_freeing(&self, run: Run, trip: &Trip) {
        let (start, len) = (run.start().addr().get(), run.memory().len());
        trip.freed_huge.set(len > HUGE);
        if len >= LONG {
            shard_of(run).entry(&self.shards).advised.withdraw(|at| at.wrapping_sub(start) < len);
        }
    }

    /// Changes a block's length where it is, if there is room.
    ///
    /// # Safety
    /// The block is the caller's, and of `old` units.
    pub(in crate::heap) unsafe fn resize_large(
        &self,
        block: Block,
        old: usize,
        new: usize,
        trip: &Trip,
    ) -> Option<()> {
        let tag = self.map.tag(block.address())?;
        // SAFETY: the block keeps its run, which holds `new` units by the end.
        unsafe {
            let run = Run::of(tag);
            let slices = slices_for(run, block.address(), new);
            if slices > run.slices() {
                run.append(self.take_after(run, slices - run.slices(), trip)?.run);
            }
            self.large(trip).resize(tag, old, new);
            if new < old && slices < run.slices() {
                self.note_freeing(run, trip);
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
                        if let Some(tag) = run.tags().first()
                            && let Some(Fit::Run(units)) = tag.fit()
                            && let Some(room) = run.split(slices_for(run, tag.base().addr(), units))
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
