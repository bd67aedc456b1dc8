//! The tier's state.

use crate::block::SizeClass;
use crate::heap::pages::Pages;
use crate::heap::probe::{Event, locked};
use crate::heap::trip::{MOST_SHARDS, Shard};
use crate::memory::Lock;
use crate::memory::atomic::{AtomicU8, AtomicU32, AtomicUsize, Ordering::Relaxed};
use crate::span::CentralList;

pub(in crate::heap) struct Lists {
    pub(in crate::heap) pages: Pages,
    shards: [[Shared; SizeClass::COUNT]; MOST_SHARDS],
}

#[repr(align(64))]
pub(super) struct Shared {
    list: Lock<CentralList>,
    /// The list's free blocks, to be read without the lock.
    pub(super) free: AtomicUsize,
    /// The blocks of all its spans, saturating, likewise.
    pub(super) capacity: AtomicU32,
    /// The blocks of the spans that it has had made. Each search for free pages halves it.
    pub(super) made_lately: AtomicU32,
    /// How many more searches for free pages could find any here.
    pub(super) searches_left: AtomicU8,
}

impl Lists {
    pub(in crate::heap) const fn new() -> Self {
        const fn shared() -> Shared {
            let (free, searches_left) = (AtomicUsize::new(0), AtomicU8::new(0));
            let [capacity, made_lately] = [const { AtomicU32::new(0) }; _];
            Shared {
                list: Lock::new(CentralList::new()),
                free,
                capacity,
                made_lately,
                searches_left,
            }
        }
        Self { pages: Pages::new(), shards: [const { [const { shared() }; _] }; _] }
    }

    #[inline(always)]
    pub(super) fn shared(&self, shard: Shard, class: SizeClass) -> &Shared {
        class.entry(shard.entry(&self.shards))
    }

    #[inline(always)]
    pub(in crate::heap) fn with_list<R>(
        &self,
        shard: Shard,
        class: SizeClass,
        section: impl FnOnce(&CentralList) -> R,
    ) -> R {
        let shared = self.shared(shard, class);
        locked(&shared.list, Event::CentralListLock, |list| {
            let result = section(list);
            shared.free.store(list.free(), Relaxed);
            shared.capacity.store(list.capacity().try_into().unwrap_or(u32::MAX), Relaxed);
            result
        })
    }

    /// The shard and class of each list that may be in use. Later shards only add to its end.
    pub(in crate::heap) fn all(&self) -> impl Iterator<Item = (Shard, SizeClass)> + use<> {
        let shards = (0..self.pages.all_shards().count() as u8).map(Shard);
        shards.flat_map(|shard| SizeClass::all().map(move |class| (shard, class)))
    }
}
