//! The shelves that all threads share.
//!
//! Each thread makes its spans in one of several *shards*, which keeps threads off one another's
//! locks and cache lines. A span belongs to no thread: any may free into it or take from it.

use core::sync::atomic::{AtomicU8, Ordering::Relaxed};

use super::address_map::{self, SLICE};
use super::pages;
use crate::block::{Run, SizeClass};
use crate::memory::{Lock, LockGuard};
use crate::report::FirstFault;
use crate::span::{Depot, Reach, Shelf, Span, SpanList, Tag};

const SHARDS: u8 = 16;

#[repr(align(128))]
struct Shelves([Lock<Shelf>; SizeClass::COUNT]);

/// No two of these locks are held together, except for a fork.
static SHELVES: [Shelves; SHARDS as usize] =
    [const { Shelves([const { Lock::new(Shelf::new()) }; SizeClass::COUNT]) }; SHARDS as usize];
static SHARDS_IN_USE: AtomicU8 = AtomicU8::new(1);

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Shard(u8);

impl Shard {
    pub(super) const FIRST: Self = Self(0);

    /// The shard of the `nth` thread cache.
    pub(super) fn assign(nth: usize) -> Self {
        let index = (nth % usize::from(SHARDS)) as u8;
        SHARDS_IN_USE.fetch_max(index + 1, Relaxed);
        Self(index)
    }

    fn in_use() -> impl Iterator<Item = Self> {
        (0..SHARDS_IN_USE.load(Relaxed)).map(Self)
    }

    #[inline]
    fn shelf(self, class: SizeClass) -> &'static Lock<Shelf> {
        class.entry(&SHELVES[usize::from(self.0 % SHARDS)].0)
    }
}

pub(super) fn all_locks() -> impl Iterator<Item = &'static Lock<Shelf>> {
    SHELVES.iter().flat_map(|shelves| &shelves.0)
}

/// Locks each of the class's shelves in turn.
pub(super) fn visit_shelves(class: SizeClass, visit: &mut dyn FnMut(&Shelf)) {
    Shard::in_use().for_each(|shard| visit(&shard.shelf(class).lock()));
}

/// The heap, as a thread of `shard` sees it.
pub(super) struct Central<'a> {
    pub(super) shard: Shard,
    pub(super) faults: &'a FirstFault,
}

impl Central<'_> {
    #[inline]
    fn take_from(&self, shard: Shard, class: SizeClass, want: usize) -> Option<Run> {
        // SAFETY: the shelf is the class's.
        let supply = unsafe { shard.shelf(class).lock().take(class, want, self.faults) };
        supply.link()
    }

    /// # Safety
    /// The run is fresh from `pages`, and large enough for a block.
    #[inline]
    unsafe fn take_from_new(&self, run: Span, class: SizeClass, want: usize) -> Option<Run> {
        // SAFETY: the caller's promise, and the shelf is the class's and the shard's.
        let supply = unsafe {
            let shelf = self.shard.shelf(class).lock();
            shelf.add(run, class, self.shard.0);
            shelf.take(class, want, self.faults)
        };
        supply.link()
    }
}

// SAFETY: the blocks come from the class's shelves, and the map gives each address its own tag.
unsafe impl Depot for Central<'_> {
    fn fetch(&self, class: SizeClass, want: usize, reach: Reach) -> Option<Run> {
        if let Some(run) = self.take_from(self.shard, class, want) {
            return Some(run);
        }
        let slices = Span::slices_for(class, want, SLICE);
        let mut run = pages::take_dirty(slices);
        if run.is_none() && reach == Reach::Anywhere {
            // Sharing another thread's span is slower than a new one, but better than growing.
            let mut others = Shard::in_use().filter(|&shard| shard != self.shard);
            if let Some(run) = others.find_map(|shard| self.take_from(shard, class, want)) {
                return Some(run);
            }
            run = pages::take_any(slices);
        }
        // SAFETY: the run was just taken, and has room for `want` blocks.
        unsafe { self.take_from_new(run?, class, want) }
    }

    #[inline]
    fn tag(&self, address: usize) -> Option<&Tag> {
        address_map::tag(address)
    }

    #[inline]
    unsafe fn take_back(&self, class: SizeClass, runs: impl Iterator<Item = (Span, Run)>) {
        let retired = SpanList::new();
        let mut held: Option<(Shard, LockGuard<'_, Shelf>)> = None;
        for (span, run) in runs {
            let shard = Shard(span.shard());
            held.take_if(|(locked, _)| *locked != shard);
            let (_, shelf) = held.get_or_insert_with(|| (shard, shard.shelf(class).lock()));
            // SAFETY: the caller's promise, and the span names its shard.
            if let Some(span) = unsafe { shelf.take_back(span, run, self.faults) } {
                retired.push(span);
            }
        }
        drop(held);
        if retired.first().is_some() {
            // SAFETY: the shelves retired them.
            unsafe { pages::put(&retired) };
        }
    }

    fn faults(&self) -> &FirstFault {
        self.faults
    }
}
