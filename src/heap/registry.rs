//! Every thread cache that was ever made, and the locks to hold across a fork.
//!
//! Caches are mapped and not thread-local, so that a thread which ends without its exit hook, or is
//! lost to a fork, leaves no dangling pointer here.

use core::cell::Cell;

use super::central::{self, Shard};
use super::pages::PAGES;
use crate::block::SizeClass;
use crate::memory::os::{self, ExitHook, Instant};
use crate::memory::{ForkLocks, Lock, LockGuard, hold_across_fork};
use crate::span::Cache;

pub(super) const MOST_PARKED: usize = 4;
const MOST_PARKED_BYTES: usize = 1 << 20;
/// Caches are parked only once this many threads in a row have exited within the gap of another.
/// Anywhere else the flush costs nothing that matters, and its checks come sooner.
const CHURN_EXITS: u32 = 32;
const CHURN_GAP_MILLIS: u32 = 10;

#[repr(C)]
pub(super) struct ThreadCache {
    pub(super) cache: Cache,
    pub(super) shard: Shard,
    pub(super) swept_at: Cell<Instant>,
    older: Option<&'static ThreadCache>,
    /// Belongs to the registry.
    next_idle: Cell<Option<&'static ThreadCache>>,
}

// SAFETY: the cells belong to the one thread that has checked the cache out, or to the registry's
// lock. Other threads read only `older` and the cache's atomic counters.
unsafe impl Sync for ThreadCache {}

impl ThreadCache {
    pub(super) const fn new(shard: Shard, older: Option<&'static Self>) -> Self {
        Self {
            cache: Cache::new(),
            shard,
            swept_at: Cell::new(Instant::ZERO),
            older,
            next_idle: Cell::new(None),
        }
    }
}

pub(super) struct Registry {
    newest: Option<&'static ThreadCache>,
    /// Empty caches that no thread has.
    idle: Option<&'static ThreadCache>,
    /// Caches that exited threads left stocked, for the next threads to start warm.
    parked: [Option<&'static ThreadCache>; MOST_PARKED],
    /// How many threads in a row have exited soon after another, and when the last one did.
    quick_exits: u32,
    last_exit: Instant,
    count: usize,
    pub(super) exit_hook: ExitHook,
}

static REGISTRY: Lock<Registry> = Lock::new(Registry {
    newest: None,
    idle: None,
    parked: [None; MOST_PARKED],
    quick_exits: 0,
    last_exit: Instant::ZERO,
    count: 0,
    exit_hook: ExitHook::new(),
});

/// Every way into the heap's locks calls this first.
pub(super) fn prepare_for_fork() {
    hold_across_fork::<HeapLocks>();
}

pub(super) fn lock() -> LockGuard<'static, Registry> {
    prepare_for_fork();
    REGISTRY.lock()
}

impl Registry {
    /// A cache for the calling thread's own use.
    pub(super) fn check_out(&mut self) -> Option<&'static ThreadCache> {
        if let Some(parked) = self.unpark() {
            return Some(parked);
        }
        if let Some(idle) = self.idle {
            self.idle = idle.next_idle.get();
            return Some(idle);
        }
        let len = size_of::<ThreadCache>().next_multiple_of(os::page_size());
        let place = os::map(len, align_of::<ThreadCache>())?.cast::<ThreadCache>();
        // SAFETY: the mapping is new, large enough, and never unmapped.
        self.newest = Some(unsafe {
            place.write(ThreadCache::new(Shard::assign(self.count), self.newest));
            place.as_ref()
        });
        self.count += 1;
        self.newest.inspect(|thread| thread.swept_at.set(Instant::now()))
    }

    /// Checks out a parked cache.
    pub(super) fn unpark(&mut self) -> Option<&'static ThreadCache> {
        self.parked.iter_mut().rev().find_map(Option::take)
    }

    /// Takes a cache with its blocks in it, if it is small and a new thread is likely to want it soon.
    ///
    /// # Safety
    /// The calling thread checked the cache out, and does not use it again if this succeeds.
    pub(super) unsafe fn park(&mut self, thread: &'static ThreadCache) -> bool {
        let now = Instant::now();
        let quick =
            now.millis_since(core::mem::replace(&mut self.last_exit, now)) <= CHURN_GAP_MILLIS;
        self.quick_exits = if quick { self.quick_exits.saturating_add(1) } else { 0 };
        let place = self.parked.iter_mut().find(|place| place.is_none());
        let place = place.filter(|_| {
            self.quick_exits >= CHURN_EXITS && thread.cache.bytes() <= MOST_PARKED_BYTES
        });
        place.map(|place| *place = Some(thread)).is_some()
    }

    /// Takes an empty cache.
    ///
    /// # Safety
    /// The calling thread checked the cache out, and does not use it again.
    pub(super) unsafe fn check_in(&mut self, cache: &'static ThreadCache) {
        cache.next_idle.set(self.idle.replace(cache));
    }
}

/// Counts the blocks of a class in all caches.
pub(super) fn cached_blocks() -> impl Fn(SizeClass) -> usize {
    let newest = lock().newest;
    move |class| {
        let caches = core::iter::successors(newest, |thread| thread.older);
        caches.map(|thread| thread.cache.blocks(class)).fold(0, usize::saturating_add)
    }
}

struct HeapLocks;

impl ForkLocks for HeapLocks {
    const BIT: u8 = 4;

    fn hold_all() {
        REGISTRY.hold();
        central::all_locks().for_each(Lock::hold);
        PAGES.hold();
    }

    unsafe fn release_all() {
        // SAFETY: `hold_all` took exactly these.
        unsafe {
            PAGES.release();
            central::all_locks().for_each(|lock| lock.release());
            REGISTRY.release();
        }
    }
}
