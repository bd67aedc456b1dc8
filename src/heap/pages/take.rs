//! Taking runs from the page heaps, for spans and large blocks.

use super::address_map::SLICE;
use super::chunks;
use super::huge_pages::{self, HUGE_PAGE, HUGE_PAGE_SLICES, LONG, Purpose};
use super::retention::epoch;
use super::state::{Pages, shard_of, whole_pages};
use crate::heap::trip::{Shard, Trip};
use crate::memory::atomic::Ordering::Relaxed;
use crate::memory::os;
use crate::span::{PageHeap, Run, Site, Taken, Vacancy};

/// The length and alignment of a run that is wanted.
#[derive(Clone, Copy)]
pub(in crate::heap) struct Shape {
    slices: usize,
    align: usize,
}

impl Shape {
    #[inline]
    pub(in crate::heap) fn new(slices: usize, align: usize) -> Self {
        Self { slices: whole_pages(slices), align }
    }

    /// How many slices in a row are sure to hold it.
    #[inline]
    fn padded(self) -> usize {
        self.slices + SLICE.within(self.align - 1)
    }

    /// A site from those that `find` gives by their length. A freed block's own is tried first.
    #[inline]
    fn site(
        self,
        find: impl Fn(usize) -> Option<Site>,
        suits: impl Fn(&Site) -> bool,
    ) -> Option<Site> {
        if self.align <= SLICE.bytes() {
            return find(self.slices);
        }
        let aligned = |slices| find(slices)?.moved_up_to(self.align, self.slices).filter(&suits);
        aligned(self.slices).or_else(|| aligned(self.padded()))
    }
}

enum Refusal {
    NoRoom,
    NoMemory,
}

impl Pages {
    /// Above the limit nothing is served, even from vacant memory, so that it is released.
    #[inline]
    fn is_over_limit(&self, trip: &Trip) -> bool {
        self.limit.0.room().is_none() && trip.credit.get() == 0
    }

    /// Whether memory may be spent to save time. Once half of the limit is used, it may not.
    #[inline]
    pub(in crate::heap) fn can_be_generous(&self, trip: &Trip) -> bool {
        !trip.is_last_try && self.limit.0.room().is_some_and(|room| room > self.limit.0.most() / 2)
    }

    /// A run that has physical memory already, from any shard.
    #[inline]
    pub(in crate::heap) fn take_resident(&self, shape: Shape, trip: &Trip) -> Option<Taken> {
        let slices = (!self.is_over_limit(trip)).then_some(shape.slices)?;
        // The run that is on show may be the shortest of its bin.
        let may_have =
            |shard: &Shard| shard.entry(&self.shards).on_show.load(Relaxed) >= slices - slices / 8;
        self.shards_from(trip.shard).filter(may_have).find_map(|shard| {
            self.with_keeper(shard, |keeper| {
                let site = shape.site(
                    |slices| keeper.heap.find_resident(slices),
                    |site| site.released_slices() == 0,
                )?;
                keeper.retention.note_taken(slices, 0, trip.now);
                // SAFETY: the site was just found.
                Some(unsafe { keeper.heap.take(site) })
            })
        })
    }

    /// A run from anywhere, a new chunk included.
    pub(in crate::heap) fn take_any(
        &self,
        shape: Shape,
        purpose: Purpose,
        trip: &Trip,
    ) -> Option<Taken> {
        trip.may_grow.get().then_some(())?;
        let attempt = |shard| {
            self.take_at(shard, purpose, trip, |heap| {
                shape.site(|slices| heap.find(slices), |_| true)
            })
        };
        loop {
            match attempt(trip.shard) {
                Err(Refusal::NoRoom)
                    if self.grow(trip.shard, (shape.slices, shape.padded()), trip).is_some() => {}
                Err(Refusal::NoRoom) => {
                    return self.shards_from(trip.shard).find_map(|shard| attempt(shard).ok());
                }
                outcome => return outcome.ok(),
            }
        }
    }

    /// The slices right after a run in use, if they are vacant.
    pub(super) fn take_after(&self, run: Run, slices: usize, trip: &Trip) -> Option<Taken> {
        self.take_at(shard_of(run), Purpose::Dense, trip, |_| Site::after(run, slices)).ok()
    }

    /// Takes the site that `find` gives, and gets physical memory for what has none.
    fn take_at(
        &self,
        shard: Shard,
        purpose: Purpose,
        trip: &Trip,
        find: impl FnOnce(&PageHeap) -> Option<Site>,
    ) -> Result<Taken, Refusal> {
        let are_allowed = os::huge_pages::are_allowed();
        let is_dense = are_allowed && (purpose == Purpose::Dense || huge_pages::fills_buffers());
        let may_fill = is_dense && self.can_be_generous(trip);
        let (mut taken, surplus, new_bytes, charge) = self.with_keeper(shard, |keeper| {
            let site = find(&keeper.heap).ok_or(Refusal::NoRoom)?;
            // Small programs, and threads that need little, stay small.
            let fills = may_fill && self.usage(&keeper.heap).used >= HUGE_PAGE_SLICES;
            let site_and_rest = site.to_end_of_released(HUGE_PAGE_SLICES).filter(|_| fills);
            let whole = site_and_rest.unwrap_or(site);
            let new_bytes = whole.released_slices() * SLICE.bytes();
            let charge = self.limit.0.reserve(new_bytes, trip.credit.get());
            let charge = charge.filter(|_| !self.is_over_limit(trip)).ok_or(Refusal::NoMemory)?;
            keeper.retention.note_taken(whole.range().len(), SLICE.within(new_bytes), trip.now);
            // SAFETY: the site was just found.
            let taken = unsafe { keeper.heap.take(whole) };
            keeper
                .empty
                .iter_mut()
                .for_each(|kept| _ = kept.take_if(|&mut it| it == taken.run.chunk()));
            Ok((taken, site_and_rest.map(|_| site.range().len()), new_bytes, charge))
        })?;
        let (run, chunk) = (taken.run, taken.run.chunk());
        let new = chunk.memory(taken.released.clone());
        let was_used = chunk.open_slices.load(Relaxed) > run.range().end;
        // SAFETY: the run was just taken, and holds nothing. What is released is committed again before
        // it is used, and any of it that may not be zero is in a chunk that says so.
        unsafe {
            if new_bytes > 0 && !(chunks::open(chunk, run.range().end) && os::commit(new)) {
                let stale = chunk.memory(taken.stale);
                let is_zero = stale.is_empty() || os::purge(stale);
                chunk.is_stale.fetch_or(!is_zero, Relaxed);
                self.limit.0.refund(run.memory().len() - new_bytes);
                self.with_keeper(shard, |keeper| keeper.heap.put(run, Vacancy::Released));
                return Err(Refusal::NoMemory);
            }
            charge.confirm();
            // Only a large block is long. Its pages are faulted in as it is filled.
            let is_long = are_allowed
                && new_bytes >= LONG
                && surplus.unwrap_or(run.slices()) >= SLICE.within(LONG);
            let huge = huge_pages::within(new, if is_dense { 0 } else { HUGE_PAGE / 2 });
            let huge = huge.filter(|_| is_long || surplus.is_some());
            // A page table that is left from small pages would keep a huge one out, and this frees it.
            huge.filter(|_| was_used && taken.released.len() == SLICE.within(new_bytes))
                .map(|pages| os::purge(pages));
            huge.filter(|_| is_long)
                .inspect(|&pages| shard.entry(&self.shards).advised.offer(pages));
            if let Some(slices) = surplus {
                let last = chunk.memory(run.range().end - HUGE_PAGE_SLICES..run.range().end);
                huge_pages::populate(huge.filter(|_| !is_long).unwrap_or(last));
                let vacancy = Vacancy::Resident(epoch(trip.now));
                run.split(slices)
                    .map(|rest| self.with_keeper(shard, |keeper| keeper.heap.put(rest, vacancy)));
            }
            if are_allowed && purpose == Purpose::Buffers {
                let huge = huge.map_or(0, |pages| pages.len());
                huge_pages::note_buffers(new_bytes.saturating_sub(huge), huge);
            }
        }
        if new_bytes > 0 && chunk.is_stale.load(Relaxed) {
            taken.stale = run.range();
        }
        Ok(taken)
    }

    /// Withdraws all advice for huge pages.
    pub(in crate::heap) fn withdraw_advice(&self) {
        self.all_shards().for_each(|shard| shard.entry(&self.shards).advised.withdraw(|_| true));
    }
}
