//! The calling thread's cache, from its first use to the thread's exit, and the slow path's frame.

use core::cell::Cell;
use core::ffi::c_void;
use core::ptr;

use super::cache::{Owned, PERIOD_MILLIS};
use super::registry::{self, REGISTRY, ThreadCache};
use super::shards::{Shard, Trip};
use super::{background, central_lists, page_heaps, sweep};
use crate::memory::{ForkLocks, hold_across_fork, os};

/// Stand-ins with no blocks and no room, on which the fast paths fail without a test of their own.
// SAFETY: they have no slots.
static NOT_YET: ThreadCache = unsafe { ThreadCache::new(Shard::FIRST, None) };
// SAFETY: as above.
static NO_MORE: ThreadCache = unsafe { ThreadCache::new(Shard::FIRST, None) };

std::thread_local! {
    static CURRENT: Cell<&'static ThreadCache> = const { Cell::new(&NOT_YET) };
}

/// The cache that the calling thread owns. No caller may be inlined into the program's own code,
/// where a coroutine could take the result to another thread.
#[inline(always)]
pub(super) fn current() -> &'static ThreadCache {
    os::with_local(&CURRENT, Cell::get).unwrap_or(&NO_MORE)
}

#[cold]
fn attach() -> &'static ThreadCache {
    prepare_for_fork();
    // SAFETY: the hook is for this thread's cache.
    let thread = match unsafe { registry::check_out(on_thread_exit) } {
        Ok(thread) => thread.inspect(|thread| thread.cache.set_has_owner(true)).unwrap_or(&NOT_YET),
        Err(()) => &NO_MORE,
    };
    os::with_local(&CURRENT, |current| current.set(thread));
    thread
}

/// While threads come and go quickly, a cache keeps its blocks for the next, or else for a sweep.
///
/// # Safety
/// `thread` is the calling thread's `ThreadCache`.
unsafe extern "C" fn on_thread_exit(thread: *mut c_void) {
    os::with_local(&CURRENT, |current| current.set(&NO_MORE));
    // SAFETY: the cache is this thread's, which has just lost its only other way to it.
    unsafe {
        let thread = &*thread.cast::<ThreadCache>();
        travel(thread, |cache, trip| {
            let last_left_at = thread.left_at.replace(Some(trip.now));
            if last_left_at.is_none_or(|then| trip.now.millis_since(then) >= PERIOD_MILLIS) {
                cache.inspect(|cache| cache.empty(trip));
            }
        });
        thread.cache.set_has_owner(false);
        registry::check_in(thread);
    }
}

/// Runs `work` with the cache if that can be claimed, and then does what is due for the heap.
///
/// # Safety
/// The calling thread owns the cache.
#[inline(always)]
unsafe fn travel<R>(thread: &ThreadCache, work: impl FnOnce(Option<&Owned<'_>>, &Trip) -> R) -> R {
    let trip = Trip::new(thread.shard);
    // SAFETY: the caller's promise, and nothing under a claim comes back here.
    let cache = unsafe { thread.cache.claim_own(&trip) };
    let (result, is_real) = (work(cache.as_ref(), &trip), cache.is_some());
    drop(cache);
    let has_work_left = sweep::after(&trip);
    if is_real {
        thread.pulse.renew(&trip, has_work_left);
    }
    background::wake();
    trip.end();
    result
}

/// The way into everything but the fast paths.
#[inline(always)]
pub(super) fn slow_path<R>(work: impl FnOnce(Option<&Owned<'_>>, &Trip) -> R) -> R {
    let thread = if ptr::eq(current(), &NOT_YET) { attach() } else { current() };
    // SAFETY: it is this thread's.
    unsafe { travel(thread, work) }
}

/// Empties the calling thread's cache, which needs no fence, and then runs `work` with no claim.
#[inline(never)]
pub(super) fn after_emptying(work: fn(&Trip)) {
    prepare_for_fork();
    let (thread, trip) = (current(), Trip::new(current().shard));
    // SAFETY: it is this thread's, and nothing under a claim comes here.
    unsafe { thread.cache.claim_own(&trip) }.inspect(|cache| cache.empty(&trip));
    work(&trip);
    trip.end();
}

/// Every way into the heap's locks calls this first.
pub(super) fn prepare_for_fork() {
    hold_across_fork::<HeapLocks>();
}

struct HeapLocks;

impl ForkLocks for HeapLocks {
    const BIT: u8 = 4;

    /// The first two are held while others are taken.
    fn hold_all() {
        background::THREAD.hold();
        sweep::TAKING_BACK.hold();
        REGISTRY.hold();
        for shard in Shard::all() {
            central_lists::locks_of(shard).for_each(|lock| lock.hold());
            page_heaps::lock_of(shard).hold();
        }
    }

    unsafe fn release_all() {
        // SAFETY: this is the forking thread, and it is not inside the heap.
        unsafe {
            for shard in Shard::all() {
                page_heaps::lock_of(shard).release();
                central_lists::locks_of(shard).for_each(|lock| lock.release());
            }
            REGISTRY.release();
            sweep::TAKING_BACK.release();
            background::THREAD.release();
        }
    }

    fn forget_other_threads() {
        background::forget();
    }
}

#[cfg(feature = "__testing")]
std::thread_local! {
    pub(super) static SLOW_FREES: Cell<usize> = const { Cell::new(0) };
}

/// How many of the calling thread's frees have left the fast path.
#[cfg(feature = "__testing")]
pub fn slow_calls() -> usize {
    SLOW_FREES.get()
}
