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
    /// Whether the calling thread has stopped the heap.
    pub(in crate::heap) fn has_stopped(&self) -> bool {
        os::with_local(&STOPS, Cell::get) > Some(0)
    }

    /// Begins a trip, which lasts as long as the guard. The thread must not be on one.
    #[inline]
    pub(in crate::heap) fn enter<'a>(&self, cache: &'a Cache) -> (LockGuard<'a, ()>, Trip) {
        let try_to_enter = || {
            // Whoever stops the heap takes this lock afterwards, so it waits for us or we see it.
            let (guard, is_stopped) = (cache.lock.lock(), self.is_stopped.0.load(Acquire));
            (!is_stopped || self.has_stopped()).then_some((guard, is_stopped))
        };
        let (guard, is_stopped) = try_to_enter().unwrap_or_else(|| {
            self.waiting.fetch_add(1, Relaxed);
            let entered = wait_for(|| (!self.is_stopped.0.load(Relaxed)).then(try_to_enter)?);
            self.waiting.fetch_sub(1, Relaxed);
            entered
        });
        (guard, Trip::new(cache.shard, is_stopped))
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
            // Those who waited for the last stop go first, or one refusal after another would starve them.
            let begin = || self.is_stopped.0.compare_exchange(false, true, Acquire, Relaxed).ok();
            wait_for(|| (self.waiting.load(Relaxed) == 0).then(begin)?);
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

    /// For a child of `fork`, which still holds the locks.
    pub(in crate::heap) fn forget_threads_but(&self, own: &Cache) {
        self.waiting.store(0, Relaxed);
        let others = self.all().filter(|&cache| !core::ptr::eq(cache, own));
        others.for_each(|cache| cache.has_owner.store(false, Relaxed));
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
