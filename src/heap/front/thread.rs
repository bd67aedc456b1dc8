//! The calling thread's cache, from its first use to the thread's exit, and the slow path's frame.

use core::ffi::c_void;
use core::ptr;

use super::reclaim::prepare_for_unload;
use super::state::{CACHES, CURRENT, HEAP, LISTS, PAGES, current, end, visit};
use crate::heap::caches::{Cache, NO_MORE, NOT_YET, Owned};
use crate::heap::trip::Trip;
use crate::memory::os;

#[cold]
fn attach() -> &'static Cache {
    prepare_for_unload();
    // SAFETY: the hook is for this thread's cache.
    let cache = unsafe { CACHES.check_out(on_thread_exit) };
    CACHES.adopt(cache);
    os::with_local(&CURRENT, |current| current.set(cache));
    cache
}

/// # Safety
/// `cache` is the calling thread's `Cache`.
unsafe extern "C" fn on_thread_exit(cache: *mut c_void) {
    os::with_local(&CURRENT, |current| current.set(&NO_MORE));
    // SAFETY: the cache is this thread's, which has just lost its only other way to it.
    unsafe {
        let cache = &*cache.cast::<Cache>();
        travel(cache, |owned, trip| _ = owned.map(|owned| owned.leave(trip)));
        CACHES.check_in(cache);
    }
}

/// Runs `work` in a trip, with the cache unless that is a stand-in, and then does what is due for the
/// heap unless the background thread will.
///
/// # Safety
/// The calling thread has checked the cache out.
#[inline(always)]
unsafe fn travel<R>(cache: &Cache, work: impl FnOnce(Option<&Owned<'_>>, &Trip) -> R) -> R {
    let (lock, trip) = CACHES.enter(cache);
    // SAFETY: the caller's promise, and the lock is held until its last use.
    let owned = unsafe { Owned::new(cache, CACHES, &trip) };
    let (result, worker) = (work(owned.as_ref(), &trip), HEAP.background.worker());
    let has_work_left = worker.is_none() && !trip.is_last_try && HEAP.sweep.step(CACHES, &trip);
    if owned.is_some() {
        cache.pulse.renew(&trip, has_work_left);
    }
    drop(lock);
    worker.inspect(|worker| worker.wake());
    end(trip);
    result
}

/// The way into everything but the fast paths.
#[inline(always)]
pub(super) fn slow_path<R>(work: impl FnOnce(Option<&Owned<'_>>, &Trip) -> R) -> R {
    let cache = if ptr::eq(current(), &NOT_YET) { attach() } else { current() };
    // SAFETY: it is this thread's.
    unsafe { travel(cache, work) }
}

/// The background thread's life.
pub(super) fn sweep_until_stopped() {
    let Some(worker) = HEAP.background.worker() else { return };
    // With a cache of its own, its trips keep no other thread waiting.
    slow_path(|_, _| ());
    let mut is_behind = false;
    while !*worker.should_stop() {
        is_behind = visit(|trip| HEAP.sweep.work(CACHES, Some(!is_behind), trip));
        if !is_behind {
            worker.rest(|| CACHES.has_spare() || LISTS.has_spare() || PAGES.has_spare());
        }
    }
}
