//! What the crate's own tests may do to the heap.

use super::PoolAlloc;
use super::caches::Cache;
use super::front::{CACHES, PAGES, visit};
use super::trip::Shard;
use crate::block::SizeClass;
use crate::memory::atomic::Ordering::Relaxed;
use crate::memory::os;
use crate::span::audit::{Audit, Verdict, cached_block, require};

#[doc(hidden)]
impl PoolAlloc {
    /// Runs `section` on a trip, with the first shard's page heap locked. It must not use the heap.
    pub fn with_a_lock(&self, section: impl FnOnce()) {
        visit(|_| PAGES.with_keeper(Shard::FIRST, |_| section()));
    }

    /// Checks the whole heap.
    ///
    /// # Safety
    /// No other thread is using the heap.
    pub unsafe fn audit(&self) -> Verdict {
        let (mut audit, mut released_pages) = (Audit::new(), 0);
        for shard in PAGES.all_shards() {
            PAGES.with_keeper(shard, |keeper| audit.page_heap(&keeper.heap))?;
        }
        for (shard, class) in CACHES.lists.all() {
            CACHES.lists.with_list(shard, class, |list| {
                released_pages += list.released_pages();
                audit.central_list(class, list)
            })?;
        }
        // SAFETY: passed on to the caller.
        CACHES.all().try_for_each(|cache| unsafe { audit_cache(cache) })?;
        let held = self.stats().held_bytes() + released_pages * os::page_size();
        require(held == PAGES.limit.0.held(), "the limit is charged with what is held")?;
        audit.conclude(PAGES.large_totals())
    }
}

/// # Safety
/// No thread is using the cache.
unsafe fn audit_cache(cache: &Cache) -> Verdict {
    let (mut bytes, mut blocks) = (0, 0);
    for (class, quota) in SizeClass::all().zip(&cache.quotas) {
        let (len, room) = (cache.stack(class).len(), usize::from(quota.room.get()));
        (bytes, blocks) = (bytes + room * class.size(), blocks + room);
        require(
            len <= room || cache.closed_after.get().is_some(),
            "a class keeps within its room",
        )?;
        // SAFETY: the stack's invariant.
        for &block in unsafe { cache.stack(class).slots(len).as_ref().assume_init_ref() } {
            cached_block(block, class, PAGES.map.tag(block.address()))?;
        }
    }
    let counted = (cache.room_bytes.load(Relaxed), cache.room_blocks.get());
    require((bytes, blocks) == counted, "a cache counts its room")
}
