//! The counters and the misuse policy that every allocator has. Only slow paths touch them.

use crate::memory::atomic::{AtomicUsize, Ordering::Relaxed};
use core::alloc::Layout;

use super::misuse::{Fault, FirstFault, MisuseKind, Report};
use super::policy::{OnMisuse, Policy};
use super::stats::Stats;

pub struct Ledger {
    forwarded_requests: AtomicUsize,
    forwarded_bytes: AtomicUsize,
    failures: AtomicUsize,
    rejected_frees: AtomicUsize,
    policy: Policy,
}

impl Ledger {
    pub(crate) const fn new(action: OnMisuse) -> Self {
        Self {
            forwarded_requests: AtomicUsize::new(0),
            forwarded_bytes: AtomicUsize::new(0),
            failures: AtomicUsize::new(0),
            rejected_frees: AtomicUsize::new(0),
            policy: Policy::new(action),
        }
    }

    pub(crate) fn set_on_misuse(&self, action: OnMisuse) {
        self.policy.set(action);
    }

    /// Takes on `other`'s misuse policy, if this one only counts.
    #[cfg(feature = "std")]
    pub(crate) fn default_to_policy_of(&self, other: &Self) {
        self.policy.default_to(&other.policy);
    }

    pub(crate) fn count_forwarded(&self, added_bytes: usize) {
        self.forwarded_requests.fetch_add(1, Relaxed);
        self.forwarded_bytes.fetch_add(added_bytes, Relaxed);
    }

    /// Returns the bytes taken off the count, which a foreign block must not drive below zero.
    pub(crate) fn count_returned(&self, bytes: usize) -> usize {
        let subtract = |held: usize| Some(held.saturating_sub(bytes));
        self.forwarded_bytes.fetch_update(Relaxed, Relaxed, subtract).map_or(0, |n| n.min(bytes))
    }

    pub(crate) fn count_failure(&self) {
        self.failures.fetch_add(1, Relaxed);
    }

    /// Counts and reports. This runs the user's code, so no lock may be held.
    #[cold]
    pub(crate) fn report(&self, report: &Report) {
        if report.kind != MisuseKind::Leak {
            self.rejected_frees.fetch_add(1, Relaxed);
        }
        self.policy.apply(report);
    }

    #[cold]
    #[inline(never)]
    pub(crate) fn reject(&self, fault: Fault, given: Option<Layout>) {
        self.report(&fault.report(given));
    }

    /// Runs `operation`, and then reports any damage that it came across.
    #[inline]
    pub(crate) fn watching<R>(&self, operation: impl FnOnce(&FirstFault) -> R) -> R {
        let faults = FirstFault::default();
        let result = operation(&faults);
        if let Some(fault) = faults.get() {
            self.reject(fault, None);
        }
        result
    }

    /// The counters, with no pool figures yet.
    pub(crate) fn stats(&self) -> Stats {
        Stats {
            forwarded_requests: self.forwarded_requests.load(Relaxed),
            forwarded_bytes: self.forwarded_bytes.load(Relaxed),
            failures: self.failures.load(Relaxed),
            rejected_frees: self.rejected_frees.load(Relaxed),
            ..Stats::EMPTY
        }
    }
}
