//! How much the heap holds from the operating system or has forwarded, and the most that it may.

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

static HELD: AtomicUsize = AtomicUsize::new(0);
static PEAK: AtomicUsize = AtomicUsize::new(0);
static RELEASED: AtomicUsize = AtomicUsize::new(0);
static LIMIT: AtomicUsize = AtomicUsize::new(usize::MAX);

pub(super) fn set(limit: Option<usize>) {
    LIMIT.store(limit.unwrap_or(usize::MAX), Relaxed);
}

#[inline]
pub(super) fn held() -> usize {
    HELD.load(Relaxed)
}

pub(super) fn peak() -> usize {
    PEAK.load(Relaxed)
}

/// How much more may be held. `None` if the limit has been lowered below what is.
#[inline]
pub(super) fn room() -> Option<usize> {
    LIMIT.load(Relaxed).checked_sub(held())
}

/// Whether the limit has been lowered below what is held. Vacant memory is not reused then, so that it
/// is released.
#[inline]
pub(super) fn is_exceeded() -> bool {
    room().is_none()
}

/// Counts more bytes as held, unless that would pass the limit.
#[must_use]
pub(super) fn charge(bytes: usize) -> bool {
    let add = |held: usize| held.checked_add(bytes).filter(|&sum| sum <= LIMIT.load(Relaxed));
    bytes == 0 || HELD.fetch_update(Relaxed, Relaxed, add).is_ok()
}

/// Records the peak, once memory that was charged has been had.
pub(super) fn note_peak() {
    if held() > peak() {
        PEAK.fetch_max(held(), Relaxed);
    }
}

pub(super) fn refund(bytes: usize) {
    HELD.fetch_sub(bytes, Relaxed);
}

/// Records that the operating system has taken so much back.
pub(super) fn note_released(bytes: usize) {
    RELEASED.fetch_add(bytes, Relaxed);
}

/// All that the operating system has ever taken back, wrapping.
pub(super) fn released() -> usize {
    RELEASED.load(Relaxed)
}
