//! From any address to its slice's tag, without a lock.
//!
//! The tags of each 1 GiB *region* are one *leaf*. Leaves are never freed, so a lookup is safe
//! whatever other threads do. A static table has room for a few *home* leaves, which regions claim by
//! their low bits. The fast path indexes that table directly and needs no test of its own: a tag from
//! the wrong region has a base gibibytes away, and fails the range check. Regions that find their
//! home taken get a mapped leaf, and their frees take the slow path.

use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicPtr, AtomicUsize};

use crate::memory::os;
use crate::span::{SliceSize, Tag};

pub(super) const SLICE: SliceSize = SliceSize::MAX;

const REGION_BYTES: usize = 1 << 30;
const LEAF_TAGS: usize = SLICE.within(REGION_BYTES);
const HOMES: usize = if usize::BITS > 32 { 8 } else { 4 };
const HOME_TAGS: usize = if os::MAPS_MEMORY { HOMES * LEAF_TAGS } else { 1 };
const CHAINS: usize = 256;

static HOME: [Tag; HOME_TAGS] = [const { Tag::foreign() }; HOME_TAGS];
/// One more than the region that has each home, or zero.
static OWNERS: [AtomicUsize; HOMES] = [const { AtomicUsize::new(0) }; HOMES];
/// Invariant: each is null or leads to a `MappedLeaf`.
static MAPPED: [AtomicPtr<MappedLeaf>; CHAINS] =
    [const { AtomicPtr::new(ptr::null_mut()) }; CHAINS];

/// Invariant: it is never unmapped, and only the tags change once it is published.
struct MappedLeaf {
    tags: [Tag; LEAF_TAGS],
    region: usize,
    next: Option<&'static MappedLeaf>,
}

/// The address's tag, or that of an address in another region.
#[inline(always)]
pub(super) fn home_tag(address: usize) -> &'static Tag {
    // In bytes, which is one instruction fewer than indexing.
    let offset =
        (address / (SLICE.bytes() / size_of::<Tag>())) & ((HOME_TAGS - 1) * size_of::<Tag>());
    const { assert!(size_of::<Tag>().is_power_of_two()) };
    // SAFETY: the mask leaves a whole number of tags, fewer than the table has.
    unsafe { &*HOME.as_ptr().byte_add(offset) }
}

/// The address's tag, if it is in a chunk.
#[inline]
pub(super) fn tag(address: usize) -> Option<&'static Tag> {
    let region = address / REGION_BYTES;
    let tag = if OWNERS[region % HOMES].load(Relaxed) == region + 1 {
        home_tag(address)
    } else {
        &mapped_leaf(region)?.tags[SLICE.within(address) % LEAF_TAGS]
    };
    tag.is_pooled().then_some(tag)
}

fn chain(region: usize) -> Option<&'static MappedLeaf> {
    // SAFETY: the static's invariant.
    unsafe { MAPPED[region % CHAINS].load(Acquire).as_ref() }
}

fn mapped_leaf(region: usize) -> Option<&'static MappedLeaf> {
    core::iter::successors(chain(region), |leaf| leaf.next).find(|leaf| leaf.region == region)
}

/// The tags from `address` to the end of its region. One thread at a time may call this.
pub(super) fn claim(address: usize) -> Option<NonNull<Tag>> {
    let region = address / REGION_BYTES;
    let owner = &OWNERS[region % HOMES];
    if OWNERS.iter().all(|owner| owner.load(Relaxed) == 0) {
        // Where huge pages are always on, the first tag would otherwise cost one.
        os::advise_huge_pages(NonNull::from(&HOME).cast(), size_of_val(&HOME), false);
    }
    if owner.load(Relaxed) == 0 {
        owner.store(region + 1, Relaxed);
    }
    let tags = if owner.load(Relaxed) == region + 1 {
        HOME.get(SLICE.within(address) % HOME_TAGS..)
    } else {
        let leaf = mapped_leaf(region).or_else(|| map_leaf(region))?;
        leaf.tags.get(SLICE.within(address) % LEAF_TAGS..)
    };
    tags.map(|tags| NonNull::from(tags).cast())
}

fn map_leaf(region: usize) -> Option<&'static MappedLeaf> {
    let len = size_of::<MappedLeaf>().next_multiple_of(os::page_size());
    let leaf = os::map(len, align_of::<MappedLeaf>())?.cast::<MappedLeaf>().as_ptr();
    // SAFETY: the mapping is new, and its zeros are foreign tags.
    unsafe {
        (&raw mut (*leaf).region).write(region);
        (&raw mut (*leaf).next).write(chain(region));
        MAPPED[region % CHAINS].store(leaf, Release);
        leaf.as_ref()
    }
}

#[cfg(all(test, target_pointer_width = "64"))]
mod tests {
    use super::*;

    #[test]
    fn regions_that_share_a_home_and_a_chain_get_tags_of_their_own() {
        // No chunk is this high, so no other test claims these regions.
        let addresses = [0, 1, 2].map(|n| (1 << 60) + n * CHAINS * REGION_BYTES + SLICE.bytes());
        let tags = addresses.map(|address| claim(address).unwrap());
        assert!(tags[0] != tags[1] && tags[1] != tags[2] && tags[0] != tags[2]);
        assert_eq!(addresses.map(|address| claim(address).unwrap()), tags);
        assert!(addresses.iter().all(|&address| tag(address).is_none()));
    }
}
