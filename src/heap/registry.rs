//! Every thread cache that was ever made.
//!
//! Caches are mapped and not thread-local, so that a thread which ends without its exit hook, or is
//! lost to a fork, leaves no dangling pointer here.

use crate::memory::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::memory::atomic::{AtomicPtr, AtomicUsize};
use core::cell::Cell;
use core::ffi::c_void;
use core::ptr::{self, NonNull};

use super::cache::{Cache, SLOTS};
use super::pulse::Pulse;
use super::shards::{LockKind, Shard, locked};
use crate::block::Block;
use crate::memory::Lock;
use crate::memory::os::{self, ExitHook, Instant};

#[repr(C, align(64))]
pub(super) struct ThreadCache {
    pub(super) cache: Cache,
    pub(super) pulse: Pulse,
    pub(super) shard: Shard,
    /// When a thread last exited with it.
    pub(super) left_at: Cell<Option<Instant>>,
    /// Invariant: null or a cache. It is set before this one is published.
    older: AtomicPtr<ThreadCache>,
    /// Belongs to the registry.
    next_unowned: Cell<Option<&'static ThreadCache>>,
}

// SAFETY: the link is used only under the registry's lock, and the other cells only by the owner. They
// are written only once the cache has given a block or a claim, which a shared stand-in never does.
unsafe impl Sync for ThreadCache {}

impl ThreadCache {
    /// # Safety
    /// As for `Cache::new`.
    pub(super) const unsafe fn new(shard: Shard, slots: Option<NonNull<Block>>) -> Self {
        let (older, next_unowned) = (AtomicPtr::new(ptr::null_mut()), Cell::new(None));
        // SAFETY: passed on to the caller.
        let cache = unsafe { Cache::new(slots) };
        Self { cache, pulse: Pulse::new(), shard, left_at: Cell::new(None), older, next_unowned }
    }
}

pub(super) struct Registry {
    /// The caches that no thread has.
    unowned: Option<&'static ThreadCache>,
    exit_hook: ExitHook,
}

pub(super) static REGISTRY: Lock<Registry> =
    Lock::new(Registry { unowned: None, exit_hook: ExitHook::new() });

/// Invariant: null or a cache.
static NEWEST: AtomicPtr<ThreadCache> = AtomicPtr::new(ptr::null_mut());

fn with_registry<R>(section: impl FnOnce(&mut Registry) -> R) -> R {
    locked(&REGISTRY, LockKind::ProcessWide, section)
}

pub(super) fn all() -> impl Iterator<Item = &'static ThreadCache> {
    // SAFETY: the invariants of both pointers, and caches are never unmapped.
    let follow = |link: &AtomicPtr<ThreadCache>| unsafe { link.load(Acquire).as_ref() };
    core::iter::successors(follow(&NEWEST), move |thread| follow(&thread.older))
}

#[cold]
fn make() -> Option<&'static ThreadCache> {
    static MADE: AtomicUsize = AtomicUsize::new(0);
    extern "C" fn on_unload() {
        with_registry(|registry| os::keeping_last_error(|| registry.exit_hook.close()));
    }
    let len =
        (size_of::<ThreadCache>() + SLOTS * size_of::<Block>()).next_multiple_of(os::page_size());
    let place = os::map(len, align_of::<ThreadCache>())?.cast::<ThreadCache>();
    let nth = MADE.fetch_add(1, Relaxed);
    if nth == 0 {
        os::at_unload(on_unload);
        os::prepare_fences();
    }
    // SAFETY: the mapping is new, has room for the cache and then its slots, and is never unmapped.
    let thread = unsafe {
        place.write(ThreadCache::new(Shard::assign(nth), Some(place.add(1).cast())));
        place.as_ref()
    };
    let _ = NEWEST.fetch_update(Release, Acquire, |newest| {
        thread.older.store(newest, Relaxed);
        Some(place.as_ptr())
    });
    Some(thread)
}

/// Gets a cache for the calling thread's own use. `Err` if the thread's exit cannot be heard of.
///
/// # Safety
/// It is sound to call `on_exit` with the cache when the thread exits.
pub(super) unsafe fn check_out(
    on_exit: unsafe extern "C" fn(*mut c_void),
) -> Result<Option<&'static ThreadCache>, ()> {
    let unowned = with_registry(|registry| {
        registry.unowned.inspect(|thread| registry.unowned = thread.next_unowned.get())
    });
    let Some(thread) = unowned.or_else(make) else { return Ok(None) };
    // SAFETY: the caller's promise. If there will be no such call, the cache goes back unused.
    unsafe {
        let arm =
            |registry: &mut Registry| registry.exit_hook.arm(on_exit, NonNull::from(thread).cast());
        if !os::keeping_last_error(|| with_registry(arm)) {
            check_in(thread);
            return Err(());
        }
    }
    Ok(Some(thread))
}

/// # Safety
/// The calling thread checked the cache out, and does not use it again.
pub(super) unsafe fn check_in(thread: &'static ThreadCache) {
    with_registry(|registry| thread.next_unowned.set(registry.unowned.replace(thread)));
}
