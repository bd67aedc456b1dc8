//! The counters and the misuse policy that every allocator has. Only slow paths touch them.

use crate::memory::atomic::{AtomicUsize, Ordering::Relaxed, take_from};
use core::alloc::Layout;

use super::misuse::{Fault, FirstFault, MisuseKind, Report};
use super::policy::{Action, OnMisuse, Policy};
use super::stats::Stats;

pub struct Ledger {
    forwarded_requests: AtomicUsize,
    forwarded_bytes: AtomicUsize,
    failures: AtomicUsize,
    rejected_frees: AtomicUsize,
    policy: Policy,
}

/// A ledger, which is only compared, and the action that replaces its own.
type Proxy = Option<(*const Ledger, Action)>;

#[inline]
fn swap_proxy(_proxy: Proxy) -> Proxy {
    #[cfg(feature = "std")]
    {
        use core::cell::Cell;
        std::thread_local!(static PROXY: Cell<Proxy> = const { Cell::new(None) });
        crate::memory::os::with_local(&PROXY, |proxy| proxy.replace(_proxy)).flatten()
    }
    #[cfg(not(feature = "std"))]
    None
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

    /// Runs `work`, in which what this thread reports to `other` follows this ledger's policy.
    #[cfg(feature = "std")]
    #[inline]
    pub(crate) fn deciding_for<R>(&self, other: &Self, work: impl FnOnce() -> R) -> R {
        let outer = swap_proxy(Some((other, self.policy.get())));
        let result = work();
        swap_proxy(outer);
        result
    }

    pub(crate) fn count_forwarded(&self, added_bytes: usize) {
        self.forwarded_requests.fetch_add(1, Relaxed);
        self.forwarded_bytes.fetch_add(added_bytes, Relaxed);
    }

    /// Returns the bytes taken off the count, which a foreign block must not drive below zero.
    pub(crate) fn count_returned(&self, bytes: usize) -> usize {
        take_from(&self.forwarded_bytes, bytes)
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
        // A handler that uses the allocator does so on its own account.
        let proxy = swap_proxy(None);
        let decided = proxy.filter(|&(ledger, _)| core::ptr::eq(ledger, self));
        decided.map_or(self.policy.get(), |(_, action)| action).apply(report);
        swap_proxy(proxy);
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
