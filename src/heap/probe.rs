//! What the crate's own tests count. In other builds it is nothing.

use crate::memory::Lock;

#[derive(Clone, Copy)]
pub(super) enum Event {
    ProcessWideLock,
    PageHeapLock,
    CentralListLock,
    SlowFree,
}

#[inline(always)]
pub(super) fn count(_event: Event) {
    #[cfg(feature = "__testing")]
    COUNTS[_event as usize].fetch_add(1, Relaxed);
}

/// Runs `section` under one of a shard's locks. It must make no system call and take no other lock.
#[inline(always)]
#[cfg_attr(feature = "__explore", track_caller)]
pub(super) fn locked<T, R>(lock: &Lock<T>, event: Event, section: impl FnOnce(&mut T) -> R) -> R {
    count(event);
    #[cfg(feature = "__testing")]
    let _watched = crate::memory::os::faults::UnderLock::new();
    section(&mut lock.lock())
}

#[cfg(feature = "__testing")]
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

#[cfg(feature = "__testing")]
static COUNTS: [AtomicUsize; 4] = [const { AtomicUsize::new(0) }; _];

/// How often the heap's locks have been taken, by all threads.
#[cfg(feature = "__testing")]
#[derive(Clone, Copy, Debug)]
pub struct LockCounts {
    /// Locks of which the process has only one.
    pub process_wide: usize,
    /// Those of which each shard has one.
    pub page_heaps: usize,
    /// Those of which each shard has one for each class.
    pub central_lists: usize,
}

/// The counts so far.
#[cfg(feature = "__testing")]
pub fn lock_counts() -> LockCounts {
    let [process_wide, page_heaps, central_lists, _] = COUNTS.each_ref().map(|n| n.load(Relaxed));
    LockCounts { process_wide, page_heaps, central_lists }
}

/// How many frees have left the fast path.
#[cfg(feature = "__testing")]
pub fn slow_calls() -> usize {
    COUNTS[Event::SlowFree as usize].load(Relaxed)
}
