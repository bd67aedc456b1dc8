//! The process's one profile, and what the heap tells it.

use core::cell::Cell;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};
use std::time::{Instant, SystemTime};
use std::vec::Vec;

use super::hash::hash;
use super::options::ProfileOptions;
use super::output::Profile;
use super::recorder::{Recorder, Sample};
use super::snapshot::Snapshot;
use crate::memory::{ForkLocks, Lock, LockGuard, beyond_limit, hold_across_fork, os};
use crate::sample::{Odds, unwind};

/// Deeper stacks lose their outermost frames.
const DEPTH: usize = 128;

struct Session {
    recorder: Recorder,
    started: Instant,
    /// Differs from that of every earlier session.
    serial: u64,
}

/// No other lock is taken, and the global allocator is not used, while this one is held.
static SESSION: Lock<Option<Session>> = Lock::new(None);

/// Zero while profiling is stopped.
static INTERVAL: AtomicUsize = AtomicUsize::new(0);
static HAS_BEGUN: AtomicBool = AtomicBool::new(false);

/// How many live samples have an address with each hash, so that freeing any other block seldom
/// takes the lock. It changes only under the lock.
static FILTER: [AtomicU32; 8192] = [const { AtomicU32::new(0) }; _];

#[inline]
fn filter(address: usize) -> &'static AtomicU32 {
    &FILTER[hash(&[address]) as usize % FILTER.len()]
}

fn lock() -> LockGuard<'static, Option<Session>> {
    hold_across_fork::<SessionLock>();
    SESSION.lock()
}

impl Session {
    fn insert(&mut self, sample: Sample) {
        if self.recorder.insert(sample, self.started.elapsed()) {
            filter(sample.address).fetch_add(1, Relaxed);
        }
    }

    fn remove(&mut self, address: usize) -> Option<Sample> {
        let sample = self.recorder.remove(address, self.started.elapsed())?;
        filter(address).fetch_sub(1, Relaxed);
        Some(sample)
    }
}

/// Begins an empty profile, in place of any other.
pub(crate) fn start(options: ProfileOptions) {
    let (recorder, started) = (Recorder::new(options), Instant::now());
    let mut session = lock();
    let serial = session.as_ref().map_or(0, |last| last.serial + 1);
    let last = session.replace(Session { recorder, started, serial });
    FILTER.iter().for_each(|count| count.store(0, Relaxed));
    HAS_BEGUN.store(true, Relaxed);
    INTERVAL.store(options.odds.mean(), Relaxed);
    drop(session);
    drop(last);
}

/// Takes no more samples, but goes on following those that are live.
pub(crate) fn stop() {
    INTERVAL.store(0, Relaxed);
}

/// Whether there may be any samples.
#[inline(always)]
pub(crate) fn has_begun() -> bool {
    HAS_BEGUN.load(Relaxed)
}

/// The chance that each allocated byte has, unless profiling is stopped.
#[inline]
pub(crate) fn odds() -> Option<Odds> {
    Some(INTERVAL.load(Relaxed)).filter(|&interval| interval != 0).map(Odds::one_in)
}

/// Charges a block that has a picked byte to the stack that called the calling function.
///
/// If a profile with other odds has begun since the draw, the block is left out of it. There it would
/// have the wrong weight, which can be enough to overflow the sums.
#[inline(always)]
pub(crate) fn record(address: usize, size: usize, odds: Odds) {
    let mut addresses = [0; DEPTH];
    let stack = unwind::walk(&mut addresses);
    if let Some(session) = lock().as_mut().filter(|session| session.recorder.odds == odds) {
        // A forwarded block may have gone straight back to the system allocator.
        session.remove(address);
        let sample = session.recorder.allocate(address, size, stack);
        session.insert(sample);
    }
}

/// A sample that was counted as freed.
pub(crate) struct Forgotten {
    sample: Sample,
    session: u64,
}

/// Counts a block as freed, if it is a sample. Call it before the address can be reused.
#[inline]
pub(crate) fn forget(address: usize) -> Option<Forgotten> {
    #[cold]
    fn look_up(address: usize) -> Option<Forgotten> {
        let mut session = lock();
        let session = session.as_mut()?;
        Some(Forgotten { sample: session.remove(address)?, session: session.serial })
    }
    if has_begun() && filter(address).load(Relaxed) > 0 { look_up(address) } else { None }
}

impl Forgotten {
    /// Counts it as live again, and returns its address.
    #[cold]
    fn restore(self) -> usize {
        if let Some(session) = lock().as_mut().filter(|session| session.serial == self.session) {
            session.insert(self.sample);
        }
        self.sample.address
    }
}

/// Exchanges the sample that the calling thread is reallocating.
fn swap_moving(sample: Option<Forgotten>) -> Option<Forgotten> {
    std::thread_local!(static MOVING: Cell<Option<Forgotten>> = const { Cell::new(None) });
    os::with_local(&MOVING, |moving| moving.replace(sample)).flatten()
}

/// Runs a reallocation, and counts its block as freed unless it fails.
#[inline]
pub(crate) fn reallocating<R>(address: usize, work: impl FnOnce() -> Option<R>) -> Option<R> {
    let outer = swap_moving(forget(address));
    let result = work();
    swap_moving(outer).filter(|_| result.is_none()).map(Forgotten::restore);
    result
}

/// Runs the program's code in the middle of a reallocation, whose block is live meanwhile. A vector
/// that grows to the limit is the very block that a profile should show then.
pub(crate) fn interrupting(work: impl FnOnce()) {
    let address = swap_moving(None).map(Forgotten::restore);
    work();
    swap_moving(address.and_then(forget));
}

/// The figures so far.
pub(crate) fn profile() -> Profile {
    let mut copy = Snapshot { taken: Some(SystemTime::now()), ..Snapshot::default() };
    loop {
        let copied = lock()
            .as_ref()
            .map(|session| session.recorder.copy_to(&mut copy, session.started.elapsed()));
        let Some(Err((addresses, stacks))) = copied else { return Profile::new(copy) };
        // The vectors may come from the heap that is being profiled, so they grow between tries.
        let make_room = || {
            copy.addresses = Vec::with_capacity(addresses + addresses / 8 + DEPTH);
            copy.stacks = Vec::with_capacity(stacks + stacks / 8 + 1);
        };
        beyond_limit(|| unwind::unobserved(make_room));
    }
}

struct SessionLock;

impl ForkLocks for SessionLock {
    const BIT: u8 = 8;

    fn hold_all() {
        SESSION.hold();
    }

    unsafe fn release_all() {
        // SAFETY: `hold_all` took it.
        unsafe { SESSION.release() };
    }
}
