//! Sends an allocation down the slow path now and then, even if the cache always hits. That is where
//! the clock is read, so it is how memory is given back without a thread of the heap's own.
//!
//! A busy thread gets a pulse every few hundred allocations. The gap starts again from one after a
//! pause, and after much memory falls vacant, since the program may be about to go quiet.

use core::sync::atomic::{AtomicI32, AtomicU32, Ordering::Relaxed};

use crate::memory::os::Instant;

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
}

impl Pulse {
    pub(super) const fn new() -> Self {
        Self { countdown: AtomicI32::new(0), streak: AtomicU32::new(0), last: AtomicU32::new(0) }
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
            self.streak.store((streak + gap + 1).min(LONGEST_GAP * RAMP), Relaxed);
            self.countdown.store(gap as i32, Relaxed);
            self.last.store(now.millis(), Relaxed);
        }
    }

    /// Any thread may call this.
    pub(super) fn quicken(&self) {
        self.streak.store(0, Relaxed);
        self.countdown.store(0, Relaxed);
    }
}
