//! How much memory an allocator holds, and the most that it may.

use crate::memory::atomic::{AtomicUsize, Ordering::Relaxed};

pub struct Limit {
    held: AtomicUsize,
    most: AtomicUsize,
}

impl Limit {
    pub(crate) const fn new(most: usize) -> Self {
        Self { held: AtomicUsize::new(0), most: AtomicUsize::new(most) }
    }

    #[inline]
    pub(crate) fn held(&self) -> usize {
        self.held.load(Relaxed)
    }

    /// How much more may be held. `None` if the limit has been lowered below what is.
    #[inline]
    pub(crate) fn room(&self) -> Option<usize> {
        self.most.load(Relaxed).checked_sub(self.held())
    }

    /// Counts more bytes as held, unless that would pass the limit.
    #[must_use]
    pub(crate) fn charge(&self, bytes: usize) -> bool {
        let add =
            |held: usize| held.checked_add(bytes).filter(|&sum| sum <= self.most.load(Relaxed));
        bytes == 0 || self.held.fetch_update(Relaxed, Relaxed, add).is_ok()
    }

    pub(crate) fn refund(&self, bytes: usize) {
        self.held.fetch_sub(bytes, Relaxed);
    }
}

/// Only the process-wide heap's limit can change.
#[cfg(feature = "std")]
impl Limit {
    pub(crate) const NONE: usize = usize::MAX;

    pub(crate) fn set(&self, most: usize) {
        self.most.store(most, Relaxed);
    }

    #[inline]
    pub(crate) fn is_exceeded(&self) -> bool {
        self.room().is_none()
    }
}
