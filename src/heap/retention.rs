//! How much vacant memory to keep from the operating system. All amounts are in slices.
//!
//! Memory beyond an *allowance* is released as it is freed, because the program may never call again.
//! Released memory that is soon needed after all raises the allowance, so a repeating burst pays for
//! its pages only twice. Memory that stays vacant is released later, and lowers it again.

use super::address_map::SLICE;
use crate::memory::os::Instant;

/// How often a busy thread empties its cache and looks for memory that stayed vacant.
pub(super) const PERIOD_MILLIS: u32 = 400;
/// Memory that stays vacant for this many periods is released.
const IDLE_PERIODS: usize = 4;
/// Memory that is needed again within this time should not have been released.
const REGRET_MILLIS: u32 = 10_000;
const BASE_ALLOWANCE: usize = SLICE.within(64 << 20);
/// Once a burst has passed the allowance, the base is this until the heap grows again.
const SHEDDING_ALLOWANCE: usize = SLICE.within(16 << 20);
/// Less than this is not worth a system call and a broken huge page.
const LEAST_RELEASE: usize = SLICE.within(2 << 20);

pub(super) struct Retention {
    earned: usize,
    shedding: bool,
    /// What was released lately for exceeding the allowance, and when last.
    released: usize,
    released_at: Instant,
    /// The least that was vacant during each past period, newest first, and during this one.
    past_lows: [usize; IDLE_PERIODS],
    low: usize,
    period_start: Instant,
}

impl Retention {
    pub(super) const fn new() -> Self {
        Self {
            earned: 0,
            shedding: false,
            released: 0,
            released_at: Instant::ZERO,
            past_lows: [0; IDLE_PERIODS],
            low: 0,
            period_start: Instant::ZERO,
        }
    }

    /// To be called whenever the dirty vacant memory shrinks.
    #[inline]
    pub(super) fn note_dirty(&mut self, dirty: usize) {
        self.low = self.low.min(dirty);
    }

    /// To be called when `slices` that had no physical memory go into use.
    #[inline]
    pub(super) fn note_faulted(&mut self, slices: usize, now: impl FnOnce() -> Instant) {
        if self.released > 0 && now().millis_since(self.released_at) > REGRET_MILLIS {
            self.released = 0;
        }
        self.shedding = false;
        let regretted = slices.min(self.released);
        self.released -= regretted;
        self.earned += regretted;
    }

    /// How much to release now that more is vacant.
    #[inline]
    pub(super) fn excess(
        &mut self,
        dirty: usize,
        used: usize,
        now: impl FnOnce() -> Instant,
    ) -> usize {
        // The margin on what was earned covers a burst that is a little larger each time.
        let surplus = dirty.saturating_sub(used / 4 + self.earned + self.earned / 4);
        if surplus <= if self.shedding { SHEDDING_ALLOWANCE } else { BASE_ALLOWANCE } {
            return 0;
        }
        self.shedding = true;
        let excess = surplus - SHEDDING_ALLOWANCE / 2;
        self.released = self.released.saturating_add(excess);
        self.released_at = now();
        excess
    }

    /// How much to release for having stayed vacant.
    pub(super) fn idle(&mut self, dirty: usize, used: usize, now: Instant) -> usize {
        let periods = (now.millis_since(self.period_start) / PERIOD_MILLIS) as usize;
        if periods == 0 {
            return 0;
        }
        for _ in 0..periods.min(IDLE_PERIODS) {
            self.past_lows.rotate_right(1);
            self.past_lows[0] = self.low;
        }
        (self.low, self.period_start) = (dirty, now);
        let idle = self.past_lows.into_iter().fold(dirty, usize::min);
        if idle < LEAST_RELEASE.max(used / 16) {
            return 0;
        }
        self.earned = self.earned.saturating_sub(idle);
        idle
    }

    /// Starts afresh, after the user asked for everything to be released.
    pub(super) fn forget(&mut self) {
        *self = Self::new();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BURST: usize = SLICE.within(512 << 20);

    fn at(millis: u32) -> impl FnOnce() -> Instant {
        move || Instant::from_millis(millis)
    }

    #[test]
    fn a_first_burst_is_released_and_a_repeated_one_is_kept_until_idle() {
        let mut retention = Retention::new();
        let released = retention.excess(BURST, 0, at(0));
        assert!(BURST - released <= SHEDDING_ALLOWANCE);
        retention.note_faulted(released, at(100));
        assert_eq!(retention.excess(BURST, 0, at(200)), 0);
        let idle = [1, 2, 3, 4, 5].map(|n| retention.idle(BURST, 0, at(n * PERIOD_MILLIS)()));
        assert_eq!(idle, [0, 0, 0, 0, BURST]);
        assert!(retention.excess(BURST, 0, at(3000)) > 0);
    }

    #[test]
    fn a_burst_long_after_earns_nothing() {
        let mut retention = Retention::new();
        let released = retention.excess(BURST, 0, at(0));
        retention.note_faulted(released, at(REGRET_MILLIS + 1));
        assert_eq!(retention.excess(BURST, 0, at(REGRET_MILLIS + 2)), released);
    }
}
