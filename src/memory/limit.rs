//! How much memory an allocator holds, and the most that it may.

use super::atomic::{AtomicUsize, Ordering::Relaxed};

pub struct Limit {
    /// What is held, and what is being asked for.
    charged: AtomicUsize,
    held: AtomicUsize,
    peak: AtomicUsize,
    /// What has been forwarded beyond the limit, and is in none of the other counts.
    pub(crate) exempt: AtomicUsize,
    /// The complement of the most that may be charged, so that no limit is all zeros.
    most: AtomicUsize,
}

/// Room under the limit for memory that may yet be refused. Dropping it gives the room back.
pub(crate) struct Charge<'a> {
    limit: &'a Limit,
    bytes: usize,
    /// How much of that has been added to `Limit::charged`.
    charged: usize,
    credit: usize,
}

impl Limit {
    pub(crate) const fn new(most: usize) -> Self {
        let [charged, held, peak, exempt] = [const { AtomicUsize::new(0) }; _];
        Self { charged, held, peak, exempt, most: AtomicUsize::new(!most) }
    }

    #[inline]
    pub(crate) fn most(&self) -> usize {
        !self.most.load(Relaxed)
    }

    /// The most that may be held, if there is a limit.
    #[inline]
    pub(crate) fn bytes(&self) -> Option<usize> {
        Some(self.most()).filter(|&most| most < usize::MAX)
    }

    /// How much more may be held. `None` if the limit has been lowered below what is.
    #[inline]
    pub(crate) fn room(&self) -> Option<usize> {
        self.most().checked_sub(self.charged.load(Relaxed))
    }

    /// Sets room aside, unless that would pass the limit by more than `credit`, which stands for
    /// memory that the request is about to give up.
    #[inline]
    pub(crate) fn reserve(&self, bytes: usize, credit: usize) -> Option<Charge<'_>> {
        // With no limit nothing is set aside, lest an absurd request crowd out others once one is set.
        let most = self.most();
        let charged = if most == usize::MAX { 0 } else { bytes };
        let add =
            |sum: usize| sum.checked_add(charged).filter(|&sum| sum <= most.saturating_add(credit));
        (charged == 0 || self.charged.fetch_update(Relaxed, Relaxed, add).is_ok()).then(|| Charge {
            limit: self,
            bytes,
            charged,
            credit,
        })
    }

    /// Counts more bytes as held, unless that would pass the limit.
    #[must_use]
    pub(crate) fn charge(&self, bytes: usize) -> bool {
        self.reserve(bytes, 0).map(Charge::confirm).is_some()
    }

    pub(crate) fn refund(&self, bytes: usize) {
        self.held.fetch_sub(bytes, Relaxed);
        self.charged.fetch_sub(bytes, Relaxed);
    }
}

impl Charge<'_> {
    /// Counts the memory as held.
    #[inline]
    pub(crate) fn confirm(mut self) {
        let (bytes, charged) = (self.bytes, core::mem::take(&mut self.charged));
        if bytes > 0 {
            self.limit.charged.fetch_add(bytes - charged, Relaxed);
            let held = self.limit.held.fetch_add(bytes, Relaxed).wrapping_add(bytes);
            self.limit.peak.fetch_max(held.saturating_sub(self.credit), Relaxed);
        }
    }
}

impl Drop for Charge<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.charged > 0 {
            self.limit.charged.fetch_sub(self.charged, Relaxed);
        }
    }
}

/// Only the process-wide heap's limit can change.
#[cfg(feature = "std")]
impl Limit {
    pub(crate) const NONE: usize = usize::MAX;

    pub(crate) fn set(&self, most: usize) {
        self.most.store(!most, Relaxed);
    }

    #[inline]
    pub(crate) fn held(&self) -> usize {
        self.held.load(Relaxed)
    }

    pub(crate) fn peak(&self) -> usize {
        self.peak.load(Relaxed)
    }
}
