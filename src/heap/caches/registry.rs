//! The tier's state, with every cache that was ever made.
//!
//! Caches are mapped and not thread-local, so that a thread which ends without its exit hook, or is
//! lost to a fork, leaves no dangling pointer here.

use core::ffi::c_void;
use core::ptr::{self, NonNull};

use super::cache::{Cache, SLOTS};
use super::room::Budget;
use crate::block::Block;
use crate::heap::lists::Lists;
use crate::heap::probe::{self, Event};
use crate::heap::trip::{Apart, Shard};
use crate::memory::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::memory::atomic::{AtomicBool, AtomicPtr, AtomicUsize};
use crate::memory::os::{self, ExitHook};
use crate::memory::{Lock, LockGuard};

/// Stand-ins with no blocks and no room, on which the fast paths fail without a test of their own.
// SAFETY: they have no slots.
pub(in crate::heap) static NOT_YET: Cache = unsafe { Cache::new(Shard::FIRST, None, None) };
// SAFETY: as above.
pub(in crate::heap) static NO_MORE: Cache = unsafe { Cache::new(Shard::FIRST, None, None) };

/// Invariant: `newest` is null or a cache, and changes only under the registry's lock.
pub(in crate::heap) struct Caches {
    pub(in crate::heap) lists: Lists,
    pub(super) budget: Apart<Budget>,
    pub(super) is_stopped: Apart<AtomicBool>,
    /// How many threads wait for a stop to end before they begin a trip.
    pub(super) waiting: AtomicUsize,
    /// How many times the other threads have been fenced. Its holder may close and take back caches.
    pub(super) fences: Lock<u64>,
    pub(super) registry: Lock<Registry>,
    newest: AtomicPtr<Cache>,
}

pub(in crate::heap) struct Registry {
    /// The caches that no thread has.
    unowned: Option<&'static Cache>,
    made: usize,
    pub(in crate::heap) exit_hook: ExitHook,
}

impl Caches {
    pub(in crate::heap) const fn new() -> Self {
        Self {
            lists: Lists::new(),
            budget: Apart(Budget::new()),
            is_stopped: Apart(AtomicBool::new(false)),
            waiting: AtomicUsize::new(0),
            fences: Lock::new(0),
            registry: Lock::new(Registry { unowned: None, made: 0, exit_hook: ExitHook::new() }),
            newest: AtomicPtr::new(ptr::null_mut()),
        }
    }

    pub(in crate::heap) fn registry(&self) -> LockGuard<'_, Registry> {
        probe::count(Event::ProcessWideLock);
        self.registry.lock()
    }

    pub(in crate::heap) fn all(&self) -> impl Iterator<Item = &'static Cache> + use<> {
        // SAFETY: the struct's invariant, and caches are never unmapped.
        core::iter::successors(unsafe { self.newest.load(Acquire).as_ref() }, |cache| cache.older)
    }

    #[cold]
    fn make(&self) -> Option<&'static Cache> {
        let place = os::map(size_of::<Cache>() + SLOTS * size_of::<Block>())?.cast::<Cache>();
        let mut registry = self.registry();
        let shard = Shard::assign(registry.made);
        registry.made += 1;
        self.lists.pages.last_shard.fetch_max(shard.0, Relaxed);
        // SAFETY: the mapping is new, has room for the cache and then its slots, and is never unmapped.
        unsafe {
            place.write(Cache::new(shard, Some(place.add(1).cast()), self.all().next()));
            self.newest.store(place.as_ptr(), Release);
            Some(place.as_ref())
        }
    }

    /// Gets a cache for the calling thread to adopt, or else a stand-in.
    ///
    /// # Safety
    /// It is sound to call `on_exit` with the cache when the thread exits.
    pub(in crate::heap) unsafe fn check_out(
        &self,
        on_exit: unsafe extern "C" fn(*mut c_void),
    ) -> &'static Cache {
        let mut registry = self.registry();
        let unowned = registry.unowned.inspect(|cache| registry.unowned = cache.next_unowned.get());
        drop(registry);
        let Some(cache) = unowned.or_else(|| self.make()) else { return &NOT_YET };
        // SAFETY: the caller's promise. If there will be no such call, the cache goes back unused.
        unsafe {
            if !os::keeping_last_error(|| {
                self.registry().exit_hook.arm(on_exit, NonNull::from(cache).cast())
            }) {
                self.check_in(cache);
                return &NO_MORE;
            }
        }
        cache
    }

    /// # Safety
    /// The calling thread checked the cache out, and does not use it again.
    pub(in crate::heap) unsafe fn check_in(&self, cache: &'static Cache) {
        let mut registry = self.registry();
        cache.next_unowned.set(registry.unowned.replace(cache));
    }
}
