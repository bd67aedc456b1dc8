//! Maps and unmaps the heap's chunks, and accounts for their headers.

use crate::memory::atomic::{AtomicUsize, Ordering::Relaxed};
use core::ops::Range;
use core::ptr::NonNull;

use super::address_map::{self, SLICE};
use super::huge_pages::HUGE_PAGE;
use super::ledger::{self, LIMIT};
use super::shards::Shard;
use crate::memory::os;
use crate::span::{Chunk, Geometry, Run};

static USABLE_SLICES: AtomicUsize = AtomicUsize::new(0);

/// The usable slices of all chunks.
#[inline]
pub(super) fn usable_slices() -> usize {
    USABLE_SLICES.load(Relaxed)
}

/// Reserves a chunk whose tags are all in one leaf of the address map.
fn reserve_in_one_region(geometry: Geometry) -> Option<NonNull<u8>> {
    const ATTEMPTS: usize = 4;
    let (len, align) = (geometry.len(), HUGE_PAGE.max(os::page_size()));
    for _ in 0..ATTEMPTS {
        let start = os::reserve(len, align, geometry.header_bytes())?;
        if address_map::is_in_one_region(NonNull::slice_from_raw_parts(start, len)) {
            return Some(start);
        }
        // SAFETY: the mapping is new, and was never used.
        unsafe { os::unmap(start, len) };
        // Otherwise the system would offer the same gap again and again.
        let last = start.addr().get() + (len - 1);
        os::occupy(last - last as u32 as usize);
    }
    None
}

/// Returns all the new chunk's usable slices, as one run.
pub(super) fn map(usable: usize, shard: Shard) -> Option<Run> {
    let geometry = Geometry::around(usable, os::page_size());
    let (len, header) = (geometry.len(), geometry.header_bytes());
    let start = reserve_in_one_region(geometry)?;
    // SAFETY: the mapping is new. No other chunk is at its address, so its tags are foreign, and they
    // are all in one leaf.
    unsafe {
        let tags = address_map::tags_from(start.addr().get()).filter(|_| {
            os::commit(NonNull::slice_from_raw_parts(start, header))
                && LIMIT.charge(geometry.fixed_bytes())
        });
        if tags.is_none() {
            os::unmap(start, len);
        }
        let whole = Run::format_chunk(start, geometry, Some(tags?), shard.to_byte());
        USABLE_SLICES.fetch_add(whole.slices(), Relaxed);
        Some(whole)
    }
}

/// # Safety
/// The chunk is vacant, and has left its page heap.
pub(super) unsafe fn unmap(chunk: Chunk, is_resident: bool) {
    LIMIT.refund(metadata_bytes(chunk) + usize::from(is_resident) * chunk.slices() * SLICE.bytes());
    USABLE_SLICES.fetch_sub(chunk.slices(), Relaxed);
    // SAFETY: passed on to the caller, and a chunk is a whole mapping.
    unsafe {
        let memory = chunk.dismantle();
        os::unmap(memory.cast(), memory.len());
    }
}

/// How much of a chunk's header has been touched.
pub(super) fn metadata_bytes(chunk: Chunk) -> usize {
    // SAFETY: the heap's chunks have that geometry.
    let planes =
        unsafe { chunk.planes_in_use() }.iter().map(|planes| usize::from(planes.load(Relaxed)));
    chunk.geometry.fixed_bytes() + planes.sum::<usize>() * Chunk::PLANE_BYTES
}

/// Accounts for the pages of bitmaps that a span in this run will touch. False at the limit.
#[inline]
pub(super) fn charge_bitmap(run: Run, planes: usize) -> bool {
    // SAFETY: the heap's chunks have that geometry.
    let Some(in_use) =
        unsafe { run.chunk().planes_in_use() }.get(run.index() / Chunk::GROUP_SLICES)
    else {
        return false;
    };
    let more_than = |in_use: u8| planes.saturating_sub(in_use.into()) * Chunk::PLANE_BYTES;
    let charged = more_than(in_use.load(Relaxed));
    charged == 0
        || LIMIT.charge(charged) && {
            // Another span of the group may have got there meanwhile.
            LIMIT.refund(charged - more_than(in_use.fetch_max(planes as u8, Relaxed)));
            ledger::note_peak();
            true
        }
}

/// # Safety
/// The slices are the caller's, and in no span.
pub(super) unsafe fn release_bitmaps(chunk: Chunk, slices: Range<usize>) {
    let groups = slices.start.div_ceil(Chunk::GROUP_SLICES)..slices.end / Chunk::GROUP_SLICES;
    // SAFETY: the heap's chunks have that geometry, and no span has its bitmap in these groups.
    unsafe {
        let in_use = chunk.planes_in_use().get(groups.clone()).unwrap_or_default();
        if in_use.iter().any(|planes| planes.load(Relaxed) > 0)
            && os::page_size() <= SLICE.bytes()
            && os::discard(chunk.planes(groups))
        {
            let planes: usize =
                in_use.iter().map(|planes| usize::from(planes.swap(0, Relaxed))).sum();
            LIMIT.refund(planes * Chunk::PLANE_BYTES);
        }
    }
}
