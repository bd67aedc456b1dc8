//! The work that is done for the heap as a whole: taking back idle caches, and releasing memory.

use crate::heap::caches::Caches;
use crate::heap::lists::Search;
use crate::heap::pages::IDLE_MILLIS;
use crate::heap::trip::{PERIOD_MILLIS, Step, Trip};
use crate::memory::Lock;
use crate::memory::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use crate::memory::os::Instant;

pub(super) struct Sweep {
    began_at: AtomicU32,
    /// Whether the last step ended with work left.
    is_behind: AtomicBool,
    /// The latest search for free pages, and when it began.
    search: Lock<(Search, Instant)>,
}

impl Sweep {
    pub(super) const fn new() -> Self {
        let search = Lock::new((Search::new(false), Instant::ZERO));
        Self { began_at: AtomicU32::new(0), is_behind: AtomicBool::new(false), search }
    }

    /// Does a step of whatever is due, in a trip. Returns whether work is left.
    #[inline]
    pub(super) fn step(&self, caches: &Caches, trip: &Trip) -> bool {
        let then = self.began_at.load(Relaxed);
        let begins = trip.now.millis_since(Instant::from_millis(then)) >= PERIOD_MILLIS
            && self.began_at.compare_exchange(then, trip.now.millis(), Relaxed, Relaxed).is_ok();
        let sweeps = self.is_behind.load(Relaxed) && self.is_behind.swap(false, Relaxed) || begins;
        (sweeps || trip.must_release.get()) && self.work(caches, sweeps.then_some(begins), trip)
    }

    /// `begins` says whether a sweep begins or goes on. With neither, only what is due is released.
    #[cold]
    pub(super) fn work(&self, caches: &Caches, begins: Option<bool>, trip: &Trip) -> bool {
        let step = &mut Step::default();
        let is_done = begins.is_none_or(|begins| caches.take_back_idle(begins, step, trip))
            && caches.lists.pages.release_due(step, trip)
            && begins.and_then(|_| self.search.try_lock()).is_none_or(|mut latest| {
                let is_done = caches.lists.release_free_pages(&mut latest.0, step, trip);
                if is_done && trip.now.millis_since(latest.1) >= IDLE_MILLIS {
                    *latest = (Search::new(false), trip.now);
                }
                is_done
            });
        if !is_done {
            self.is_behind.store(true, Relaxed);
        }
        !is_done
    }
}
