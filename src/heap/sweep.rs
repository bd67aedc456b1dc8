//! The work that is done for the heap as a whole: taking back idle caches, and releasing memory.

use crate::memory::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use super::cache::{Cache, PERIOD_MILLIS};
use super::release::{self, Step};
use super::shards::Trip;
use super::{central_lists, registry};
use crate::memory::os::Instant;
use crate::memory::{Lock, LockGuard};

/// A cache whose owner has not emptied it for this many periods is asleep.
const IDLE_PERIODS: u32 = 2;

/// Held while other threads' caches are claimed, so that no claim is copied by a fork without the
/// thread that would end it. Only `take_back_all` and `fork` wait for it.
pub(super) static TAKING_BACK: Lock<()> = Lock::new(());
static SWEPT_AT: AtomicU32 = AtomicU32::new(0);
/// Whether the last step ended with work left.
static IS_BEHIND: AtomicBool = AtomicBool::new(false);
static CAN_FENCE: AtomicBool = AtomicBool::new(true);

/// True for one caller in each period.
#[inline]
fn is_turn(now: Instant) -> bool {
    let then = SWEPT_AT.load(Relaxed);
    now.millis_since(Instant::from_millis(then)) >= PERIOD_MILLIS
        && SWEPT_AT.compare_exchange(then, now.millis(), Relaxed, Relaxed).is_ok()
}

/// Does a step of whatever is due, at the end of a trip. Returns whether work is left.
#[inline]
pub(super) fn after(trip: &Trip) -> bool {
    let is_due = IS_BEHIND.load(Relaxed) && IS_BEHIND.swap(false, Relaxed) || is_turn(trip.now);
    (is_due || trip.must_release.get()) && step(is_due, trip)
}

/// Returns whether work is left.
#[cold]
pub(super) fn step(with_caches: bool, trip: &Trip) -> bool {
    let mut step = Step::new();
    let has_caches = !with_caches || take_back_idle(&mut step, trip);
    let is_behind = !(release::release_due(&mut step, trip) && has_caches);
    if is_behind {
        IS_BEHIND.store(true, Relaxed);
    }
    is_behind
}

fn counted(guard: LockGuard<'_, ()>) -> LockGuard<'_, ()> {
    #[cfg(feature = "__testing")]
    super::shards::counts::count(super::shards::LockKind::ProcessWide);
    guard
}

fn can_be_taken_back(cache: &Cache) -> bool {
    cache.has_room() && (CAN_FENCE.load(Relaxed) || !cache.has_owner())
}

/// False if the step ended first.
fn take_back_idle(step: &mut Step, trip: &Trip) -> bool {
    let mut idle = registry::all()
        .filter(|thread| thread.cache.periods_since_emptied(trip.now) >= IDLE_PERIODS)
        // A claim that was lost to a fork never ends, and must not use up every step.
        .filter(|thread| can_be_taken_back(&thread.cache) && !thread.cache.is_claimed())
        .peekable();
    let Some(_alone) = idle.peek().and_then(|_| TAKING_BACK.try_lock()).map(counted) else {
        return true;
    };
    idle.all(|thread| {
        step.has_time() && {
            CAN_FENCE.fetch_and(thread.cache.take_back(trip), Relaxed);
            true
        }
    })
}

/// Whether anything will need taking back or releasing if the program does nothing more.
///
/// A cache that was idle at the last step and still has room is claimed by its owner. That thread will
/// be heard from, or else was lost to a fork.
pub(super) fn is_pending(swept_at: Instant) -> bool {
    let is_in_use = |cache: &Cache| {
        can_be_taken_back(cache) && cache.periods_since_emptied(swept_at) < IDLE_PERIODS
    };
    registry::all().any(|thread| is_in_use(&thread.cache)) || release::is_pending()
}

pub(super) fn take_back_all(trip: &Trip) {
    let _alone = counted(TAKING_BACK.lock());
    let refusals = registry::all().filter(|thread| !thread.cache.take_back(trip)).count();
    CAN_FENCE.store(refusals == 0, Relaxed);
}

/// Takes back every cache and releases all that is vacant.
pub(super) fn reclaim(trip: &Trip) {
    take_back_all(trip);
    release::release_all(trip);
}

/// `reclaim`, and the free pages inside spans too.
pub(super) fn trim(trip: &Trip) {
    reclaim(trip);
    central_lists::release_free_pages(trip);
}
