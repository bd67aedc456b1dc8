//! The heap's atomics. They are core's own, except in a build for the explorer of interleavings.

#[cfg(feature = "__explore")]
pub(crate) mod watched;

pub(crate) use core::sync::atomic::*;

#[cfg(feature = "__explore")]
pub(crate) use watched::{
    AtomicBool, AtomicPtr, AtomicU8, AtomicU32, AtomicUsize, may_switch_threads,
};

#[cfg(not(feature = "__explore"))]
#[inline(always)]
pub(crate) fn may_switch_threads() {}

/// Lowers a count by `amount`, or to zero. Returns by how much.
pub(crate) fn take_from(count: &AtomicUsize, amount: usize) -> usize {
    let subtract = |count: usize| (amount > 0).then(|| count.saturating_sub(amount));
    let before = count.fetch_update(Ordering::Relaxed, Ordering::Relaxed, subtract);
    before.map_or(0, |count| count.min(amount))
}
