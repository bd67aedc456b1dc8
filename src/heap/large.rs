//! Large blocks, each a run of its own.

use super::address_map::{self, SLICE};
use super::huge_pages::{self, Purpose};
use super::page_heaps;
use super::shards::{MOST_SHARDS, Shard, Trip};
use crate::block::Block;
use crate::memory::os;
use crate::report::{Fault, MisuseKind};
use crate::route::{Request, Served, Zeroing};
use crate::span::{LargeBlocks, Run};

/// Larger requests go to the system allocator. Reusing a run is several times faster than mapping and
/// faulting afresh at any size, but a run that cannot grow where it is gets copied, and `mremap` never
/// copies. The line bounds what that copy adds to the peak.
pub const LARGEST_POOLED: usize = if usize::BITS > 32 { 128 << 20 } else { 16 << 20 };
/// Writing fewer zeros than this is quicker than asking whether the pages are there.
const WORTH_A_LOOK: usize = 256 << 10;

#[repr(align(128))]
struct Counts(LargeBlocks);

static COUNTS: [Counts; MOST_SHARDS] = [const { Counts(LargeBlocks::new()) }; MOST_SHARDS];

fn counts(trip: &Trip) -> &'static LargeBlocks {
    &trip.shard.entry(&COUNTS).0
}

/// The number of large blocks, and of their slices.
pub(super) fn totals() -> [usize; 2] {
    let all = Shard::in_use().map(|shard| shard.entry(&COUNTS).0.totals());
    all.fold([0; 2], |sums, more| [sums[0].wrapping_add(more[0]), sums[1].wrapping_add(more[1])])
}

pub(super) fn allocate(slices: usize, request: Request, trip: &Trip) -> Option<Served> {
    let Request { layout, zeroing, old_size } = request;
    let is_growing = (1..layout.size()).contains(&old_size);
    let purpose = if is_growing { Purpose::Growth(old_size) } else { Purpose::Buffer };
    let take = |slices| {
        let slices = page_heaps::whole_pages(slices);
        page_heaps::take_resident(slices, trip)
            .or_else(|| page_heaps::take_any(slices, purpose, trip))
    };
    // A block that has to move gets room to grow, or small steps would copy it again and again.
    let roomy = SLICE.within((old_size + old_size / 2).min(LARGEST_POOLED));
    let taken = if is_growing && roomy > slices {
        take(roomy).or_else(|| trip.may_grow.get().then(|| take(slices))?)
    } else {
        take(slices)
    }?;
    let (run, mut stale) = (taken.run, taken.stale);
    let memory = run.chunk().memory(stale.clone());
    // Memory that was allocated before and never touched stays untouched.
    if zeroing == Zeroing::Zeroed
        && os::DISCARD_ZEROES
        && memory.len() >= WORTH_A_LOOK
        && huge_pages::is_filled(memory.cast().as_ptr(), memory.len()) == Some(false)
        // SAFETY: the memory is whole pages of the run, which holds nothing yet.
        && unsafe { os::discard(memory) }
    {
        stale = 0..0;
    }
    let offset = |index: usize| index.saturating_sub(run.index()) * SLICE.bytes();
    // SAFETY: the run was just taken, and is long enough.
    let block = unsafe { counts(trip).begin(run, slices) };
    Some(Served { block, stale: offset(stale.start)..offset(stale.end) })
}

/// # Safety
/// The block has passed the checks for this length, and the caller gives it up.
pub(super) unsafe fn free(block: Block, slices: usize, trip: &Trip) {
    // SAFETY: passed on to the caller.
    unsafe {
        match address_map::tag(block.address()).and_then(|tag| counts(trip).end(tag, slices)) {
            Some(run) => {
                huge_pages::note_free(page_heaps::shard_of(run), run.memory());
                page_heaps::put(run, true, trip);
            }
            None => trip.faults.note(Fault::new(MisuseKind::DoubleFree, block.address())),
        }
    }
}

/// Changes a block's length where it is, if there is room.
///
/// # Safety
/// The block is the caller's, and of `old` slices.
pub(super) unsafe fn resize(block: Block, old: usize, new: usize, trip: &Trip) -> Option<()> {
    let (tag, slices) = (address_map::tag(block.address())?, page_heaps::whole_pages(new));
    // SAFETY: the block keeps its run, which has `new` slices by the end.
    unsafe {
        let run = Run::of(tag);
        if slices > run.slices() {
            let purpose = Purpose::Growth(old * SLICE.bytes());
            run.append(page_heaps::take_after(run, slices - run.slices(), purpose, trip)?.run);
        }
        counts(trip).resize(tag, old, new);
        if new < old && slices < run.slices() {
            huge_pages::note_free(page_heaps::shard_of(run), run.memory());
            run.split(slices).inspect(|&end| page_heaps::put(end, true, trip));
        }
    }
    Some(())
}
