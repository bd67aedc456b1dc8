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
    CURRENT.try_with(Cell::get).unwrap_or(&NO_MORE)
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
    thread.swept_at.set(Instant::now());
    // SAFETY: the value is this thread's cache, as `on_thread_exit` needs. If there will be no
    // such call, the cache goes back unused.
    unsafe {
        if !registry.exit_hook.arm(on_thread_exit, NonNull::from(thread).cast()) {
            registry.check_in(thread);
            thread = &NO_MORE;
        }
    }
    let _ = CURRENT.try_with(|current| current.set(thread));
    own()
}

/// # Safety
/// `thread` is the calling thread's `ThreadCache`.
unsafe extern "C" fn on_thread_exit(thread: *mut c_void) {
    let _ = CURRENT.try_with(|current| current.set(&NO_MORE));
    // SAFETY: the cache is this thread's, which has just lost its only other way to it.
    unsafe {
        let thread = &*thread.cast::<ThreadCache>();
        LEDGER.watching(|faults| thread.cache.flush(&central(thread, faults)));
        registry::lock().check_in(thread);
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
    // SAFETY: the caller's promise, and there is only one depot.
    LEDGER.watching(|faults| unsafe {
        let Some(thread) = own().or_else(attach) else {
            let list = FreeList::new();
            list.push(block);
            central(&NO_MORE, faults).flush(class, list, 1);
            return;
        };
        let central = central(thread, faults);
        if thread.cache.is_out_of_credit(class) {
            let now = Instant::now();
            if now.millis_since(thread.swept_at.get()) >= PERIOD_MILLIS {
                sweep(thread, &central, now);
            }
        }
        thread.cache.free(class, block, &central);
    });
}

/// Empties the cache, whose stale blocks would pin their spans for good, and releases idle memory.
#[cold]
fn sweep(thread: &ThreadCache, central: &Central<'_>, now: Instant) {
    thread.swept_at.set(now);
    thread.cache.renew_rescues();
    // SAFETY: there is only one depot.
    unsafe { thread.cache.flush(central) };
    pages::release_idle();
}

pub(super) fn flush() {
    if let Some(thread) = own() {
        // SAFETY: there is only one depot.
        LEDGER.watching(|faults| unsafe { thread.cache.flush(&central(thread, faults)) });
    }
}
