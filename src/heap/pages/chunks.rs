//! Maps and unmaps the heap's chunks, and accounts for their headers.

use core::ops::Range;
use core::ptr::NonNull;

use super::address_map::{self, SLICE};
use super::huge_pages::{HUGE_PAGE, HUGE_PAGE_SLICES, restart_trial};
use super::state::{Pages, whole_pages};
use crate::heap::trip::{Shard, Trip};
use crate::memory::Growth;
use crate::memory::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::memory::os::{self, huge_pages};
use crate::report::Stats;
use crate::span::{Chunk, Geometry, Run, Vacancy};

/// A chunk is a small part of a region, or it would often lie in two, and of a 32-bit address space.
const GROWTH: Growth = Growth {
    first: HUGE_PAGE,
    factor: 2,
    largest: if usize::BITS > 32 { 1 << 30 } else { 32 << 20 },
};
/// A new chunk has room for so many runs like the one that it is for, so that a buffer can grow there.
const RUNS_IN_A_CHUNK: usize = 8;
/// What a chunk has to spare is at most this part of the process's address space.
const SHARE_OF_ADDRESSES: usize = 32;

/// Reserves a chunk whose tags are all in one leaf of the address map.
fn reserve_in_one_region(geometry: Geometry) -> Option<NonNull<[u8]>> {
    const ATTEMPTS: usize = 4;
    let (len, align) = (geometry.len(), HUGE_PAGE.max(os::page_size()));
    for _ in 0..ATTEMPTS {
        let memory =
            NonNull::slice_from_raw_parts(os::reserve(len, align, geometry.header_bytes())?, len);
        if address_map::is_in_one_region(memory) {
            return Some(memory);
        }
        // SAFETY: the mapping is new, and was never used.
        unsafe { os::unmap(memory) };
        // Otherwise the system would offer the same gap again and again.
        let last = memory.addr().get() + (len - 1);
        os::occupy(last - last as u32 as usize);
    }
    None
}

/// Makes a chunk accessible to beyond a slice, a huge page at a time. False if the system refuses.
///
/// The last open slice thus never has advice. If it did, what is opened next would be a mapping of its
/// own, which the kernel cannot merge once it has been touched.
pub(super) fn open(chunk: Chunk, end: usize) -> bool {
    let open = chunk.open_slices.load(Acquire);
    // SAFETY: the memory is whole pages of the chunk.
    let open_to = |end: &usize| OPENS_WHOLE || unsafe { os::open(chunk.memory(open..*end)) };
    let ends = [end.next_multiple_of(HUGE_PAGE_SLICES) + whole_pages(1), end];
    open >= ends[0]
        || ends
            .into_iter()
            .find(open_to)
            .map(|end| chunk.open_slices.fetch_max(end, Release))
            .is_some()
}

/// How much of a chunk's header has been touched.
fn metadata_bytes(chunk: Chunk) -> usize {
    // SAFETY: the heap's chunks have that geometry.
    let planes =
        unsafe { chunk.planes_in_use() }.iter().map(|planes| usize::from(planes.load(Relaxed)));
    chunk.geometry.fixed_bytes() + planes.sum::<usize>() * Chunk::PLANE_BYTES
}

impl Pages {
    /// Gives the shard a chunk of at least `slices`, if the limit leaves room for the `used` ones.
    #[cold]
    pub(super) fn grow(
        &self,
        shard: Shard,
        (used, slices): (usize, usize),
        trip: &Trip,
    ) -> Option<()> {
        let (least, room) = (slices * SLICE.bytes(), self.limit.0.room().unwrap_or(0));
        let total = self.with_keeper(shard, |keeper| keeper.heap.usable_slices()) * SLICE.bytes();
        let total = total.max(least.saturating_mul(RUNS_IN_A_CHUNK)).max(GROWTH.first);
        let largest =
            GROWTH.largest.min(self.limit.0.most()).min(os::address_space() / SHARE_OF_ADDRESSES);
        // Spare addresses cost a longer header.
        let largest = if trip.is_last_try { GROWTH.first } else { largest };
        let rounded = |len: usize| match len {
            ..=HUGE_PAGE => whole_pages(SLICE.holding(len)) * SLICE.bytes(),
            _ => len.next_multiple_of(HUGE_PAGE),
        };
        let fits = used * SLICE.bytes() <= room.saturating_add(trip.credit.get());
        let mut candidates = Growth { largest, ..GROWTH }.candidates(total, least).filter(|_| fits);
        let whole = candidates.find_map(|len| self.map_chunk(rounded(len), shard, trip))?;
        let is_overtaken = self.with_keeper(shard, |keeper| {
            let is_overtaken = keeper.heap.find(slices).is_some();
            if !is_overtaken {
                // SAFETY: the chunk was just formatted.
                unsafe { keeper.heap.add_chunk(whole, Vacancy::Released) };
            }
            is_overtaken
        });
        if is_overtaken {
            // SAFETY: the chunk was never used.
            unsafe { self.unmap_chunk(whole.chunk(), 0) };
        }
        Some(())
    }

    /// Returns all the new chunk's usable slices, as one run.
    fn map_chunk(&self, usable: usize, shard: Shard, trip: &Trip) -> Option<Run> {
        let geometry = Geometry::around(usable, os::page_size());
        let charge = self.limit.0.reserve(geometry.fixed_bytes(), trip.credit.get())?;
        let memory = reserve_in_one_region(geometry)?;
        // Withdrawn advice leaves this mark, and only ranges with the same marks merge into one mapping.
        huge_pages::opt_out(memory, huge_pages::are_allowed());
        let header = NonNull::slice_from_raw_parts(memory.cast(), geometry.header_bytes());
        // SAFETY: the mapping is new. No other chunk is at its address, so its tags are foreign, and they
        // are all in one leaf.
        unsafe {
            let tags = self.map.tags_from(memory.addr().get());
            if !(tags.is_some() && os::open(first_opened(memory, header)) && os::commit(header)) {
                os::unmap(memory);
                return None;
            }
            charge.confirm();
            restart_trial();
            self.usable_slices.fetch_add(SLICE.within(usable), Relaxed);
            Some(Run::format_chunk(memory.cast(), geometry, tags, shard.to_byte()))
        }
    }

    /// # Safety
    /// The chunk is vacant, with so many slices resident, and no page heap has it.
    pub(super) unsafe fn unmap_chunk(&self, chunk: Chunk, resident: usize) {
        self.limit.0.refund(metadata_bytes(chunk) + resident * SLICE.bytes());
        self.released.0.fetch_add(resident * SLICE.bytes(), Relaxed);
        self.usable_slices.fetch_sub(chunk.slices(), Relaxed);
        // SAFETY: passed on to the caller, and a chunk is a whole mapping.
        unsafe { os::unmap(chunk.dismantle()) };
    }

    /// Accounts for the pages of bitmaps that a span in this run will touch. `None` at the limit.
    #[inline]
    pub(in crate::heap) fn charge_bitmap(
        &self,
        run: Run,
        planes: usize,
        trip: &Trip,
    ) -> Option<()> {
        // SAFETY: the heap's chunks have that geometry.
        let in_use =
            unsafe { run.chunk().planes_in_use() }.get(run.index() / Chunk::GROUP_SLICES)?;
        let more_than = |in_use: u8| planes.saturating_sub(in_use.into()) * Chunk::PLANE_BYTES;
        let charged = more_than(in_use.load(Relaxed));
        if charged > 0 {
            self.limit.0.reserve(charged, trip.credit.get())?.confirm();
            // Another span of the group may have got there meanwhile.
            self.limit.0.refund(charged - more_than(in_use.fetch_max(planes as u8, Relaxed)));
        }
        Some(())
    }

    /// # Safety
    /// The slices are the caller's, and in no span.
    pub(super) unsafe fn release_bitmaps(&self, chunk: Chunk, slices: Range<usize>) {
        let groups = slices.start.div_ceil(Chunk::GROUP_SLICES)..slices.end / Chunk::GROUP_SLICES;
        // SAFETY: the heap's chunks have that geometry, and no span has its bitmap in these groups.
        unsafe {
            let in_use = chunk.planes_in_use().get(groups.clone()).unwrap_or_default();
            if in_use.iter().any(|planes| planes.load(Relaxed) > 0)
                && os::page_size() <= SLICE.bytes()
                && os::discard(chunk.planes(groups))
            {
                let planes = in_use.iter().map(|planes| usize::from(planes.swap(0, Relaxed)));
                self.limit.0.refund(planes.sum::<usize>() * Chunk::PLANE_BYTES);
            }
        }
    }

    pub(in crate::heap) fn add_chunks_to(&self, stats: &mut Stats) {
        for shard in self.all_shards() {
            self.with_keeper(shard, |keeper| {
                stats.reserved_bytes += keeper.heap.reserved_bytes();
                stats.vacant_bytes += keeper.heap.resident_slices() * SLICE.bytes();
                stats.released_bytes += keeper.heap.released_slices() * SLICE.bytes();
                for chunk in keeper.heap.chunks() {
                    let metadata = metadata_bytes(chunk);
                    stats.chunks += 1;
                    stats.metadata_bytes += metadata;
                    stats.released_bytes += chunk.geometry.header_bytes() - metadata;
                }
            });
        }
    }

    /// At least the size of all chunks, whose headers are under a sixteenth of them.
    pub(in crate::heap) fn most_reserved(&self) -> usize {
        self.usable_slices.load(Relaxed).saturating_mul(SLICE.bytes() + SLICE.bytes() / 16)
    }
}

/// Memcheck takes whatever is opened to be addressable, so with a checker all of a chunk is opened
/// before its blocks are hidden.
const OPENS_WHOLE: bool = crate::block::annotate::ACTIVE;

fn first_opened(whole: NonNull<[u8]>, header: NonNull<[u8]>) -> NonNull<[u8]> {
    if OPENS_WHOLE { whole } else { header }
}
