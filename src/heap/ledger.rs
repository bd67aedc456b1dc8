//! The heap's ledger and limit, and two counts that only the heap keeps.

use crate::memory::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::memory::Limit;
use crate::report::{Ledger, OnMisuse};

pub(super) static LEDGER: Ledger = Ledger::new(OnMisuse::Count);
/// It is charged with what the heap holds from the operating system or has forwarded.
pub(super) static LIMIT: Limit = Limit::new(Limit::NONE);
/// The most that has been held.
pub(super) static PEAK: AtomicUsize = AtomicUsize::new(0);
/// All that the operating system has ever taken back, wrapping.
pub(super) static RELEASED: AtomicUsize = AtomicUsize::new(0);

/// Records the peak, once memory that was charged has been had.
pub(super) fn note_peak() {
    if LIMIT.held() > PEAK.load(Relaxed) {
        PEAK.fetch_max(LIMIT.held(), Relaxed);
    }
}

pub(super) fn note_released(bytes: usize) {
    RELEASED.fetch_add(bytes, Relaxed);
}
