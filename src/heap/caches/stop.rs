//! Stopping the heap: one thread waits for all trips to end, and only it may begin another.
//!
//! No memory is then on its way anywhere, and none of the lower tiers' locks is held. That is what a
//! refused request, `trim` and `fork` need. The fast paths go on.

use core::cell::Cell;

use super::cache::Cache;
use super::registry::{Caches, NO_MORE, NOT_YET};
use crate::heap::trip::Trip;
use crate::memory::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::memory::{Lock, LockGuard, os, wait_for};

std::thread_local! {
    /// How many stops the calling thread has begun and not ended.
    static STOPS: Cell<usize> = const { Cell::new(0) };
}

impl Caches {
    /// Begins a trip, which lasts as long as the guard. The thread must not be on one.
    #[inline]
    pub(in crate::heap) fn enter<'a>(&self, cache: &'a Cache) -> (LockGuard<'a, ()>, Trip) {
        loop {
            // Whoever stops the heap takes this lock afterwards, so it waits for us or we see it.
            let (guard, is_stopped) = (cache.lock.lock(), self.is_stopped.0.load(Acquire));
            if !is_stopped || os::with_local(&STOPS, Cell::get) > Some(0) {
                return (guard, Trip::new(cache.shard, is_stopped));
            }
            drop(guard);
            wait_for(|| (!self.is_stopped.0.load(Relaxed)).then_some(()));
        }
    }

    /// A thread says so before it first uses the fast paths. A taker, which has the lock, can then be
    /// sure whether there is an owner.
    pub(in crate::heap) fn adopt(&self, cache: &Cache) {
        let _trip = self.enter(cache);
        cache.has_owner.store(true, Relaxed);
    }

    fn locks(&self) -> impl Iterator<Item = &'static Lock<()>> {
        self.all().chain([&NOT_YET, &NO_MORE]).map(|cache| &cache.lock)
    }

    /// The thread must not be on a trip. `None` if it can no longer remember that it has stopped them.
    pub(in crate::heap) fn stop(&self) -> Option<()> {
        if os::with_local(&STOPS, |stops| stops.replace(stops.get() + 1))? == 0 {
            wait_for(|| self.is_stopped.0.compare_exchange(false, true, Acquire, Relaxed).ok());
            // The owner of any cache that is made after this sees the flag.
            drop(self.registry());
            self.locks().for_each(|lock| drop(lock.lock()));
        }
        Some(())
    }

    /// Undoes a `stop` that succeeded.
    pub(in crate::heap) fn resume(&self) {
        if os::with_local(&STOPS, |stops| stops.replace(stops.get().saturating_sub(1))) == Some(1) {
            self.is_stopped.0.store(false, Release);
        }
    }

    /// Stops the heap, and holds the locks that other threads take even then.
    pub(in crate::heap) fn hold_for_fork(&self) {
        self.stop();
        self.registry.hold();
        self.locks().for_each(Lock::hold);
    }

    /// # Safety
    /// This is the forking thread, and it is not inside the heap.
    pub(in crate::heap) unsafe fn release_after_fork(&self) {
        // SAFETY: passed on to the caller.
        unsafe {
            self.locks().for_each(|lock| lock.release());
            self.registry.release();
        }
        self.resume();
    }
}
