//! Sends an allocation down the slow path now and then, even if the cache always hits. That is where
//! the clock is read, so it is how memory is given back without a thread of the heap's own.
//!
//! A busy thread gets a pulse every few hundred allocations. The gap starts again from one after a
//! pause, and after the thread leaves much memory vacant, since it may be about to go quiet.

use core::cell::Cell;

use crate::heap::trip::Trip;
use crate::memory::os::Instant;
#[cfg(feature = "profile")]
use crate::{block::SizeClass, profile::session, sample::Odds};

/// At this gap the pulses cost about 2% of a busy thread's allocations.
const LONGEST_GAP: u32 = 512;
/// The gap is this part of the allocations since it started again.
const RAMP: u32 = 32;
/// A longer time between pulses is a pause. The gap starts again no more often than this, either.
const PAUSE_MILLIS: u32 = 50;

pub(in crate::heap) struct Pulse {
    countdown: Cell<i32>,
    streak: Cell<u32>,
    renewed_at: Cell<Instant>,
    restarted_at: Cell<Instant>,
    /// The profiler's odds when the countdown began, and whether it ends at a candidate for a sample.
    #[cfg(feature = "profile")]
    draw: Cell<(Option<Odds>, bool)>,
}

impl Pulse {
    pub(in crate::heap) const fn new() -> Self {
        Self {
            countdown: Cell::new(0),
            streak: Cell::new(0),
            renewed_at: Cell::new(Instant::ZERO),
            restarted_at: Cell::new(Instant::ZERO),
            #[cfg(feature = "profile")]
            draw: Cell::new((None, false)),
        }
    }

    /// Counts an allocation that the cache could serve. If it is true, it stays so until `renew`.
    #[inline(always)]
    pub(in crate::heap) fn is_due(&self) -> bool {
        self.countdown.update(|left| left.wrapping_sub(1));
        self.countdown.get() < 0
    }

    /// Hears of the end of a trip, and of whether the heap has work left for the next.
    #[inline]
    pub(in crate::heap) fn renew(&self, trip: &Trip, has_work_left: bool) {
        let is_long_ago = |time: &Cell<Instant>| trip.now.millis_since(time.get()) >= PAUSE_MILLIS;
        if has_work_left
            || is_long_ago(&self.renewed_at)
            || trip.left_much_vacant.get() && is_long_ago(&self.restarted_at)
        {
            self.streak.set(0);
            self.start(0);
            self.restarted_at.set(trip.now);
        } else if self.countdown.get() < 0 || self.is_outdated() {
            let gap = self.streak.get() / RAMP;
            self.streak.update(|streak| (streak + gap + 1).min(LONGEST_GAP * RAMP));
            self.start(gap);
        }
        self.renewed_at.set(trip.now);
    }
}

#[cfg(not(feature = "profile"))]
impl Pulse {
    #[inline]
    fn start(&self, gap: u32) {
        self.countdown.set(gap as i32);
    }

    #[inline]
    fn is_outdated(&self) -> bool {
        false
    }
}

/// The chance that an allocation on the fast path is a candidate for a sample. It is at least the
/// chance that a byte of the largest such block is picked.
#[cfg(feature = "profile")]
pub(in crate::heap) fn candidates(bytes: Odds) -> Odds {
    Odds::one_in(bytes.mean() / SizeClass::SMALL_MAX)
}

#[cfg(feature = "profile")]
impl Pulse {
    /// Ends the gap early if a candidate comes first.
    #[inline]
    fn start(&self, gap: u32) {
        let odds = session::odds();
        let to_candidate = odds.map_or(usize::MAX, |odds| candidates(odds).gap());
        self.draw.set((odds, to_candidate < gap as usize));
        self.countdown.set(to_candidate.min(gap as usize) as i32);
    }

    #[inline]
    fn is_outdated(&self) -> bool {
        self.draw.get().0 != session::odds()
    }

    /// Whether the allocation that was just counted is a candidate. It says so only once.
    #[inline]
    pub(in crate::heap) fn take_candidate(&self, odds: Odds) -> bool {
        let is_candidate = self.countdown.get() < 0 && self.draw.get() == (Some(odds), true);
        if is_candidate {
            self.draw.set((Some(odds), false));
        }
        is_candidate
    }
}
