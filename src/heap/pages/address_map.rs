//! From any address to its slice's tag, without a lock.
//!
//! The tags of each 4 GiB *region* are one *leaf*, which is mapped when a chunk first lands there.
//! Leaves are never unmapped, so a lookup is safe whatever other threads do.

use crate::memory::atomic::AtomicPtr;
use crate::memory::atomic::Ordering::{AcqRel, Acquire};
use core::ptr::{self, NonNull};

use crate::memory::os;
use crate::span::{SliceSize, Tag};

/// Larger slices would need fewer tags, but each class in use holds at least one.
pub(in crate::heap) const SLICE: SliceSize = SliceSize::MAX;

const LEAF_TAGS: usize = 1 << (u32::BITS - SLICE.bytes().ilog2());
/// Enough for 48 bits. Systems with more hand out higher addresses only to those who ask for them.
const REGIONS: usize = if usize::BITS > 32 && os::MAPS_MEMORY { 1 << 16 } else { 1 };

type Leaf = [Tag; LEAF_TAGS];

/// Invariant: each is null or a leaf that is never unmapped.
pub(in crate::heap) struct AddressMap([AtomicPtr<Leaf>; REGIONS]);

#[inline(always)]
fn region(address: usize) -> usize {
    (address as u64 >> u32::BITS) as usize
}

#[inline(always)]
fn index(address: usize) -> usize {
    SLICE.within(address as u32 as usize)
}

/// Whether one leaf has the tags of all of this memory.
pub(super) fn is_in_one_region(memory: NonNull<[u8]>) -> bool {
    region(memory.addr().get()) == region(memory.addr().get() + (memory.len() - 1))
}

impl AddressMap {
    pub(super) const fn new() -> Self {
        Self([const { AtomicPtr::new(ptr::null_mut()) }; _])
    }

    /// A tag to check the address against. If the address is in no chunk, the tag has no block there.
    #[inline(always)]
    pub(in crate::heap) fn any_tag(&self, address: usize) -> Option<&'static Tag> {
        // SAFETY: the struct's invariant.
        let leaf = unsafe { self.0[region(address) % REGIONS].load(Acquire).as_ref()? };
        Some(&leaf[index(address)])
    }

    /// The address's tag, if it is in a chunk.
    #[inline]
    pub(in crate::heap) fn tag(&self, address: usize) -> Option<&'static Tag> {
        self.any_tag(address).filter(|tag| region(address) < REGIONS && tag.is_pooled())
    }

    /// The tags from `address` to the end of its region.
    pub(super) fn tags_from(&self, address: usize) -> Option<NonNull<Tag>> {
        let place = self.0.get(region(address))?;
        if place.load(Acquire).is_null() {
            // Zeros are foreign tags.
            let leaf = os::map(size_of::<Leaf>())?;
            if place
                .compare_exchange(ptr::null_mut(), leaf.cast().as_ptr(), AcqRel, Acquire)
                .is_err()
            {
                // SAFETY: the mapping is new, and no other thread has seen it.
                unsafe { os::unmap(leaf) };
            }
        }
        // SAFETY: the index is within the leaf.
        NonNull::new(place.load(Acquire)).map(|leaf| unsafe { leaf.cast().add(index(address)) })
    }
}

#[cfg(all(test, target_pointer_width = "64"))]
mod tests {
    use super::*;

    #[test]
    fn every_region_gets_tags_of_its_own_and_an_address_beyond_them_gets_none() {
        static MAP: AddressMap = AddressMap::new();
        let addresses = [1, 9, REGIONS - 1].map(|region| (region << 32) + SLICE.bytes());
        let tags = addresses.map(|address| MAP.tags_from(address).unwrap());
        assert!(tags[0] != tags[1] && tags[1] != tags[2] && tags[0] != tags[2]);
        assert_eq!(addresses.map(|address| NonNull::from(MAP.any_tag(address).unwrap())), tags);
        assert!(addresses.iter().all(|&address| MAP.tag(address).is_none()));
        assert!(MAP.tags_from(REGIONS << 32).is_none());
    }
}
