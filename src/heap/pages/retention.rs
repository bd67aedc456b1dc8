//! How much vacant memory a page heap keeps from the operating system. All amounts are in slices.
//!
//! Memory that has been vacant for a while is released, oldest first. Memory beyond an *allowance* is
//! released as it is freed, because the program may never call again. Memory that is needed soon
//! after such a release raises the allowance, so a repeating burst pays for its pages only twice.

use super::address_map::SLICE;
use crate::memory::os::Instant;
use crate::span::Epoch;

/// Runs merge only if they fell vacant in one epoch, which is about the time between sweeps.
const EPOCH_MILLIS: u32 = 256;
/// Memory that stays vacant for this many epochs is released.
const IDLE_EPOCHS: u16 = 6;
pub(in crate::heap) const IDLE_MILLIS: u32 = IDLE_EPOCHS as u32 * EPOCH_MILLIS;
/// Memory that is needed again within this time should not have been released.
const REGRET_MILLIS: u32 = 10_000;
/// What all page heaps together allow at first. A burst that passes it is released down to the floor.
const BASE_ALLOWANCE: usize = SLICE.within(16 << 20);
const FLOOR: usize = SLICE.within(4 << 20);
/// Less than this is not worth the system calls while memory is still being freed.
const BATCH: usize = SLICE.within(2 << 20);

#[inline]
pub(super) fn epoch(now: Instant) -> Epoch {
    Epoch((now.millis() / EPOCH_MILLIS) as u16)
}

fn is_idle(since: Epoch, now: Instant) -> bool {
    // Another thread's clock reading may be a little ahead.
    epoch(now).0.wrapping_sub(since.0).wrapping_add(IDLE_EPOCHS) > 2 * IDLE_EPOCHS
}

/// A page heap's slices.
#[derive(Clone, Copy)]
pub(super) struct Usage {
    pub(super) used: usize,
    /// Vacant, and not released.
    pub(super) vacant: usize,
    /// Its part of all page heaps' chunks, in 256ths.
    pub(super) share: usize,
}

pub(super) struct Retention {
    earned: usize,
    /// What should be released now, whatever its age.
    due: usize,
    /// What has been due lately and not needed again, and when it last was.
    shed: usize,
    shed_at: Instant,
    /// When the operating system last refused to take memory.
    refused_at: Option<Instant>,
}

impl Retention {
    pub(super) const fn new() -> Self {
        Self { earned: 0, due: 0, shed: 0, shed_at: Instant::ZERO, refused_at: None }
    }

    #[inline]
    fn lately_shed(&mut self, now: Instant) -> usize {
        if now.millis_since(self.shed_at) > REGRET_MILLIS {
            self.shed = 0;
        }
        self.shed
    }

    fn shed(&mut self, slices: usize, now: Instant) {
        self.shed = self.lately_shed(now).saturating_add(slices);
        self.shed_at = now;
        self.due += slices;
    }

    /// Hears that slices have gone into use, of which `released` had no physical memory.
    #[inline]
    pub(super) fn note_taken(&mut self, slices: usize, released: usize, now: Instant) {
        let still_due = self.due.min(slices - released);
        // More than was shed would have been new memory anyway, as each size of a growing vector is.
        let missed = released + still_due;
        let regretted = if missed <= self.lately_shed(now) { missed } else { 0 };
        self.due -= still_due;
        self.shed -= regretted;
        self.earned += regretted;
    }

    /// Hears that more is vacant. Returns whether anything is due.
    #[inline]
    pub(super) fn note_vacated(&mut self, usage: Usage, now: Instant) -> bool {
        let base = (BASE_ALLOWANCE * usage.share / 256).saturating_sub(self.lately_shed(now));
        let allowance = base.max(FLOOR * usage.share / 256) + usage.used / 4 + self.earned;
        let excess = usage.vacant.saturating_sub(self.due + allowance);
        self.refused_at.take_if(|&mut at| now.millis_since(at) > IDLE_MILLIS);
        if excess >= BATCH && self.refused_at.is_none() {
            self.shed(excess, now);
        }
        self.due > 0
    }

    /// Makes all that is vacant due, and forgets what was learnt.
    pub(super) fn keep_none(&mut self, vacant: usize) {
        *self = Self { due: vacant, ..Self::new() };
    }

    /// How much of the oldest vacant run to release now.
    pub(super) fn wants_released(&mut self, since: Epoch, vacant: usize, now: Instant) -> usize {
        self.due = self.due.min(vacant);
        if is_idle(since, now) { usize::MAX } else { self.due }
    }

    /// Hears that slices are about to be released. What goes for its age lowers the allowance, and
    /// what only rounds a piece up can be regretted like the rest of it.
    pub(super) fn note_released(&mut self, slices: usize, since: Epoch, now: Instant) {
        let undue = slices.saturating_sub(self.due);
        if is_idle(since, now) {
            self.earned = self.earned.saturating_sub(undue);
        } else if undue > 0 {
            self.shed(undue, now);
        }
        self.due = self.due.saturating_sub(slices);
    }

    /// What was refused starts to age again, and for so long no more is shed.
    pub(super) fn note_refusal(&mut self, now: Instant) {
        self.refused_at = Some(now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BURST: usize = SLICE.within(512 << 20);

    const fn at(millis: u32) -> Instant {
        Instant::from_millis(millis)
    }

    fn vacant(vacant: usize) -> Usage {
        Usage { used: 0, vacant, share: 256 }
    }

    /// Frees a burst slice by slice, releasing what is due, and returns how much stays.
    fn free_burst(retention: &mut Retention, now: Instant) -> usize {
        (0..BURST).fold(0, |kept, _| {
            retention.note_vacated(vacant(kept + 1), now);
            let due = retention.wants_released(epoch(now), kept + 1, now);
            retention.note_released(due, epoch(now), now);
            kept + 1 - due
        })
    }

    #[test]
    fn a_first_burst_is_released_and_a_repeated_one_is_kept_until_idle() {
        let mut retention = Retention::new();
        let kept = free_burst(&mut retention, at(0));
        assert!(kept < FLOOR + BATCH);
        retention.note_taken(BURST, BURST - kept, at(100));
        assert_eq!(free_burst(&mut retention, at(200)), BURST);
        let mut wanted = |now| retention.wants_released(epoch(at(200)), BURST, at(now));
        assert_eq!([wanted(0), wanted(1500), wanted(2000)], [0, 0, usize::MAX]);
        retention.note_released(BURST, epoch(at(200)), at(2000));
        assert!(free_burst(&mut retention, at(3000)) < FLOOR + BATCH);
    }

    #[test]
    fn a_burst_long_after_earns_nothing() {
        let mut retention = Retention::new();
        let kept = free_burst(&mut retention, at(0));
        retention.note_taken(BURST, BURST - kept, at(REGRET_MILLIS + 1));
        assert_eq!(free_burst(&mut retention, at(REGRET_MILLIS + 2)), kept);
    }
}
