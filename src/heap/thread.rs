//! The calling thread's cache, from its first use to the thread's exit.

use core::cell::Cell;
use core::ffi::c_void;
use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::central::{Central, Shard};
use super::pages;
use super::registry::{self, ThreadCache};
use super::retention::PERIOD_MILLIS;
use crate::block::{Block, FreeList, Run, SizeClass};
use crate::memory::os::{self, Instant};
use crate::report::{FirstFault, Ledger, OnMisuse};
use crate::span::{Cache, Depot, Reach};

pub(super) static LEDGER: Ledger = Ledger::new(OnMisuse::Count);

/// Stand-ins with no blocks and no credit, on which the fast paths fail without a test of their own.
/// Nothing writes to them.
static NOT_YET: ThreadCache = ThreadCache::new(Shard::FIRST, None);
static NO_MORE: ThreadCache = ThreadCache::new(Shard::FIRST, None);

std::thread_local! {
    static CURRENT: Cell<&'static ThreadCache> = const { Cell::new(&NOT_YET) };
}

#[inline(always)]
fn current() -> &'static ThreadCache {
    os::with_local(&CURRENT, Cell::get).unwrap_or(&NO_MORE)
}

/// For `pop`, `push` and reading only, since it may be a stand-in.
#[inline(always)]
pub(super) fn cache() -> &'static Cache {
    &current().cache
}

/// The thread's own cache, if it has one.
#[inline]
fn own() -> Option<&'static ThreadCache> {
    Some(current()).filter(|&cache| !ptr::eq(cache, &NOT_YET) && !ptr::eq(cache, &NO_MORE))
}

#[cold]
fn attach() -> Option<&'static ThreadCache> {
    static UNLOAD_WATCHED: AtomicBool = AtomicBool::new(false);
    if !ptr::eq(current(), &NOT_YET) {
        return None;
    }
    if !UNLOAD_WATCHED.load(Relaxed) && !UNLOAD_WATCHED.swap(true, Relaxed) {
        os::at_unload(on_unload);
    }
    let mut registry = registry::lock();
    let mut thread = registry.check_out()?;
    // SAFETY: the value is this thread's cache, as `on_thread_exit` needs. If there will be no
    // such call, the cache goes back unused.
    unsafe {
        let armed = registry.exit_hook.arm(on_thread_exit, NonNull::from(thread).cast());
        drop(registry);
        if !armed {
            retire(thread);
            thread = &NO_MORE;
        }
    }
    os::with_local(&CURRENT, |current| current.set(thread));
    own()
}

/// # Safety
/// `thread` is the calling thread's `ThreadCache`.
unsafe extern "C" fn on_thread_exit(thread: *mut c_void) {
    os::with_local(&CURRENT, |current| current.set(&NO_MORE));
    // SAFETY: the cache is this thread's, which has just lost its only other way to it.
    unsafe {
        let thread = &*thread.cast::<ThreadCache>();
        if !registry::lock().park(thread) {
            retire(thread);
        }
    }
}

/// # Safety
/// The calling thread checked the cache out, and does not use it again.
unsafe fn retire(thread: &'static ThreadCache) {
    // SAFETY: there is only one depot, and the rest is passed on to the caller.
    LEDGER.watching(|faults| unsafe {
        thread.cache.flush(&central(thread, faults));
        registry::lock().check_in(thread);
    });
}

fn retire_parked() {
    // Not a loop until none is left, which exiting threads could keep going.
    for thread in core::iter::from_fn(|| registry::lock().unpark()).take(registry::MOST_PARKED) {
        // SAFETY: it was just checked out.
        unsafe { retire(thread) };
    }
}

extern "C" fn on_unload() {
    registry::lock().exit_hook.close();
}

#[inline]
fn central<'a>(thread: &ThreadCache, faults: &'a FirstFault) -> Central<'a> {
    Central { shard: thread.shard, faults }
}

#[inline]
pub(super) fn allocate(class: SizeClass) -> Option<Block> {
    LEDGER.watching(|faults| match own().or_else(attach) {
        // SAFETY: there is only one depot.
        Some(thread) => unsafe { thread.cache.allocate(class, &central(thread, faults)) },
        None => central(&NO_MORE, faults).fetch(class, 1, Reach::Anywhere).as_ref().map(Run::first),
    })
}

/// # Safety
/// The block is this heap's, of `class`, the caller's to give up, and not the cache's newest.
#[inline]
pub(super) unsafe fn free(class: SizeClass, block: Block) {
    let thread = own().or_else(attach);
    if let Some(thread) = thread.filter(|thread| thread.cache.is_out_of_credit(class)) {
        sweep_if_due(thread);
    }
    // SAFETY: the caller's promise, and there is only one depot.
    LEDGER.watching(|faults| unsafe {
        match thread {
            Some(thread) => thread.cache.free(class, block, &central(thread, faults)),
            None => {
                let list = FreeList::new();
                list.push(block);
                central(&NO_MORE, faults).flush(class, list, 1);
            }
        }
    });
}

/// Empties the caches, whose stale blocks would pin their spans for good, and releases idle memory.
#[inline]
fn sweep_if_due(thread: &ThreadCache) {
    let now = Instant::now();
    if now.millis_since(thread.swept_at.get()) >= PERIOD_MILLIS {
        thread.swept_at.set(now);
        thread.cache.renew_rescues();
        flush();
        pages::release_idle();
    }
}

/// Empties the calling thread's cache and the parked ones.
#[cold]
pub(super) fn flush() {
    retire_parked();
    if let Some(thread) = own() {
        // SAFETY: there is only one depot.
        LEDGER.watching(|faults| unsafe { thread.cache.flush(&central(thread, faults)) });
    }
}
