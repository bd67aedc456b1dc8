//! A copy of the recorder's sums.

use core::ops::Range;
use core::time::Duration;
use std::collections::BTreeMap;
use std::time::SystemTime;
use std::vec::Vec;

use super::counts::Counts;

#[derive(Default)]
pub(super) struct Snapshot {
    /// Return addresses, innermost first in each stack.
    pub(super) addresses: Vec<usize>,
    /// Each stack's part of `addresses`, which is empty for the unknown stack.
    pub(super) stacks: Vec<(Range<usize>, Counts)>,
    /// Zero if profiling was never started.
    pub(super) interval: usize,
    pub(super) dropped_samples: u64,
    pub(super) taken: Option<SystemTime>,
    /// Whether it is one snapshot less another. No other has negative figures.
    pub(super) is_change: bool,
    /// How long the profile covers.
    pub(super) elapsed: Duration,
    /// When in that time the peak was.
    pub(super) peak_time: Duration,
}

impl Snapshot {
    pub(super) fn stacks(&self) -> impl Iterator<Item = (&[usize], Counts)> {
        self.stacks.iter().map(|(range, counts)| (&self.addresses[range.clone()], *counts))
    }

    pub(super) fn total(&self) -> Counts {
        self.stacks().fold(Counts::default(), |sum, (_, counts)| sum + counts)
    }

    pub(super) fn minus(&self, earlier: &Self) -> Self {
        let mut changes = BTreeMap::<&[usize], Counts>::new();
        let undone = earlier.stacks().map(|(stack, counts)| (stack, -counts));
        for (stack, counts) in self.stacks().chain(undone) {
            let change = changes.entry(stack).or_default();
            *change = *change + counts;
        }
        let mut difference = Self {
            interval: self.interval,
            taken: self.taken,
            is_change: true,
            // Samples that either profile lacks make the difference wrong.
            dropped_samples: self.dropped_samples.max(earlier.dropped_samples),
            elapsed: self.elapsed.abs_diff(earlier.elapsed),
            peak_time: self.peak_time.saturating_sub(earlier.elapsed),
            ..Self::default()
        };
        for (stack, change) in changes.into_iter().filter(|(_, change)| !change.is_empty()) {
            let start = difference.addresses.len();
            difference.addresses.extend(stack);
            difference.stacks.push((start..start + stack.len(), change));
        }
        difference
    }
}
