//! Sends an allocation down the slow path now and then, even if the cache always hits. That is where
//! the clock is read, so it is how memory is given back without a thread of the heap's own.
//!
//! A busy thread gets a pulse every few hundred allocations. The gap starts again from one after a
//! pause, and after much memory falls vacant, since the program may be about to go quiet.

use core::sync::atomic::{AtomicI32, AtomicU32, Ordering::Relaxed};

use crate::memory::os::Instant;
#[cfg(feature = "profile")]
use {
    crate::{block::SizeClass, profile::session, report::Odds},
    core::sync::atomic::AtomicBool,
};

const LONGEST_GAP: u32 = 512;
/// The gap is this part of the allocations since it started again.
const RAMP: u32 = 32;
const PAUSE_MILLIS: u32 = 50;

/// The owner uses plain loads and stores. If one undoes another thread's `quicken`, the owner was
/// busy at that moment.
pub(super) struct Pulse {
    countdown: AtomicI32,
    streak: AtomicU32,
    last: AtomicU32,
    /// Whether the countdown ends at a candidate for the profiler.
    #[cfg(feature = "profile")]
    ends_at_candidate: AtomicBool,
}

impl Pulse {
    pub(super) const fn new() -> Self {
        Self {
            countdown: AtomicI32::new(0),
            streak: AtomicU32::new(0),
            last: AtomicU32::new(0),
            #[cfg(feature = "profile")]
            ends_at_candidate: AtomicBool::new(false),
        }
    }

    /// Counts an allocation. If it is true, it stays so until `renew`.
    #[inline(always)]
    pub(super) fn is_due(&self) -> bool {
        let left = self.countdown.load(Relaxed).wrapping_sub(1);
        self.countdown.store(left, Relaxed);
        left < 0
    }

    #[inline]
    pub(super) fn renew(&self, now: Instant) {
        if self.countdown.load(Relaxed) < 0 {
            let has_paused =
                now.millis_since(Instant::from_millis(self.last.load(Relaxed))) >= PAUSE_MILLIS;
            let streak = if has_paused { 0 } else { self.streak.load(Relaxed) };
            let gap = streak / RAMP;
            #[cfg(feature = "profile")]
            let gap = self.cut_at_candidate(gap);
            self.streak.store((streak + gap + 1).min(LONGEST_GAP * RAMP), Relaxed);
            self.countdown.store(gap as i32, Relaxed);
            self.last.store(now.millis(), Relaxed);
        }
    }

    /// Any thread may call this.
    pub(super) fn quicken(&self) {
        self.streak.store(0, Relaxed);
        #[cfg(feature = "profile")]
        self.ends_at_candidate.store(false, Relaxed);
        self.countdown.store(0, Relaxed);
    }
}

/// The chance that an allocation on the fast path is a candidate for a sample. It is at least the
/// chance that a byte of the largest such block is picked.
#[cfg(feature = "profile")]
pub(super) fn candidates(bytes: Odds) -> Odds {
    Odds::one_in(bytes.mean() / SizeClass::SMALL_MAX)
}

#[cfg(feature = "profile")]
impl Pulse {
    #[inline]
    fn cut_at_candidate(&self, gap: u32) -> u32 {
        let to_candidate = session::odds().map_or(usize::MAX, |odds| candidates(odds).gap());
        self.ends_at_candidate.store(to_candidate < gap as usize, Relaxed);
        to_candidate.min(gap as usize) as u32
    }

    /// Whether the allocation that was just counted is a candidate. It says so only once.
    #[inline]
    pub(super) fn take_candidate(&self) -> bool {
        let is_candidate =
            self.countdown.load(Relaxed) == -1 && self.ends_at_candidate.load(Relaxed);
        if is_candidate {
            self.ends_at_candidate.store(false, Relaxed);
        }
        is_candidate
    }
}
