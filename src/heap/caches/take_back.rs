//! Taking the blocks of other threads' caches, whatever those threads are doing.
//!
//! The caches are closed, one fence serves for all their owners, and then each that its owner has not
//! opened again is emptied. Only a block that an owner is freeing or failing to take can stay behind.

use core::mem::MaybeUninit;
use core::ptr::{self, NonNull};

use super::cache::Cache;
use super::registry::Caches;
use crate::block::{Block, SizeClass};
use crate::heap::probe::{self, Event};
use crate::heap::trip::{Step, Trip};
use crate::memory::atomic::Ordering::Relaxed;
use crate::memory::os;

/// A cache whose owner has not emptied it for this many periods is asleep.
const IDLE_PERIODS: u32 = 2;
/// A fence interrupts every processor that runs the process, so it is made only for a cache with this
/// much room. That is about what a sleeping thread costs in any case.
const WORTH_A_FENCE: usize = 8 << 10;

impl Cache {
    /// Whether a sweep should take it back once it is idle. Without the lock it is only a guess.
    fn is_worth_taking(&self) -> bool {
        let room = self.room_bytes.load(Relaxed);
        if self.has_owner.load(Relaxed) { os::CAN_FENCE && room >= WORTH_A_FENCE } else { room > 0 }
    }

    /// The caller has the lock, as for the other methods here.
    fn close(&self, fences: u64) {
        SizeClass::all().for_each(|class| self.stack(class).close());
        self.closed_after.update(|first| first.or(Some(fences)));
    }

    fn has_blocks(&self) -> bool {
        SizeClass::all().any(|class| self.stack(class).len() > 0)
    }

    /// Gives the pages of slots to the operating system.
    ///
    /// # Safety
    /// The cache is closed and empty, and has no owner, who could be about to use a slot.
    unsafe fn release_slots(&self) {
        SizeClass::all().for_each(|class| self.stack(class).clear());
        let (Some(slots), page) = (self.slots.map(NonNull::cast::<u8>), os::page_size()) else {
            return;
        };
        let (lead, used) =
            (slots.align_offset(page), self.slots_touched.take() * size_of::<Block>());
        if used > lead {
            let len = (used - lead).next_multiple_of(page);
            // SAFETY: the slots' mapping ends on a page boundary, and they hold nothing of value.
            unsafe { os::discard(NonNull::slice_from_raw_parts(slots.add(lead), len)) };
        }
    }
}

impl Caches {
    /// Takes the blocks and the room of a cache, unless that still needs a fence.
    ///
    /// # Safety
    /// The caller has its lock. If `is_own`, the caller is its owner.
    unsafe fn take_back(&self, cache: &Cache, fences: u64, is_own: bool, trip: &Trip) {
        let has_owner = cache.has_owner.load(Relaxed);
        if is_own || !has_owner {
            cache.close(fences);
        }
        let Some(closed_after) = cache.closed_after.get() else { return };
        if is_own || !has_owner || closed_after < fences {
            let mut copy = [MaybeUninit::uninit(); 256];
            for class in SizeClass::all() {
                // SAFETY: no owner can pop the blocks any more, so they are ours.
                for blocks in unsafe { cache.stack(class).take() }.chunks(copy.len()) {
                    // SAFETY: as above.
                    unsafe {
                        self.lists.give(
                            class,
                            copy[..blocks.len()].write_copy_of_slice(blocks),
                            trip,
                        )
                    };
                }
            }
        } else if cache.has_blocks() {
            return;
        }
        if !has_owner {
            // SAFETY: with no owner nothing stayed behind, and a new one must wait for the lock.
            unsafe { cache.release_slots() };
        }
        cache.halve_rooms(u32::MAX, &self.budget.0);
    }

    /// Takes back idle caches. False if the step ended first, when the next needs no new fence.
    pub(in crate::heap) fn take_back_idle(
        &self,
        may_fence: bool,
        step: &mut Step,
        trip: &Trip,
    ) -> bool {
        let idle = || {
            self.all().filter(|cache| {
                cache.room_bytes.load(Relaxed) > 0
                    && cache.periods_since_emptied(trip.now) >= IDLE_PERIODS
            })
        };
        let Some(mut fences) = idle().next().and_then(|_| self.fences.try_lock()) else {
            return true;
        };
        probe::count(Event::ProcessWideLock);
        let locked = || idle().filter_map(|cache| Some((cache, cache.lock.try_lock()?)));
        let needs_fence = |cache: &Cache| cache.is_worth_taking() && cache.has_owner.load(Relaxed);
        if may_fence && idle().any(needs_fence) && os::prepare_fence() {
            locked().for_each(|(cache, _lock)| cache.close(*fences));
            *fences += u64::from(os::fence_other_threads());
        }
        let is_ready = |cache: &Cache| {
            !cache.has_owner.load(Relaxed)
                || cache.closed_after.get().is_some_and(|then| then < *fences)
        };
        locked().filter(|(cache, _)| is_ready(cache)).all(|(cache, _lock)| {
            // SAFETY: this has the lock.
            step.has_time()
                .then(|| unsafe { self.take_back(cache, *fences, false, trip) })
                .is_some()
        })
    }

    /// Whether a sweep will have a cache to take back if the program does nothing more.
    pub(in crate::heap) fn has_spare(&self) -> bool {
        self.all().any(Cache::is_worth_taking)
    }

    /// Takes back every cache, and sends each thread down the slow path.
    ///
    /// # Safety
    /// The calling thread has stopped the heap, is on no trip, and owns `own`.
    pub(in crate::heap) unsafe fn take_back_all(&self, own: &Cache, trip: &Trip) {
        let (mut fences, mut needs_fence) = (self.fences.lock(), false);
        for cache in self.all().filter(|&cache| !ptr::eq(cache, own)) {
            let _lock = cache.lock.lock();
            cache.close(*fences);
            let is_fenced = cache.closed_after.get() < Some(*fences);
            needs_fence |= !is_fenced && cache.has_owner.load(Relaxed) && cache.has_blocks();
        }
        *fences += u64::from(needs_fence && os::prepare_fence() && os::fence_other_threads());
        for cache in self.all() {
            let _lock = cache.lock.lock();
            // SAFETY: this has the lock, and the caller vouches for its own.
            unsafe { self.take_back(cache, *fences, ptr::eq(cache, own), trip) };
        }
    }
}
