//! The atomics of `FixedPool`, which its model tests swap for loom's.

#[cfg(not(blockpool_loom))]
pub(super) use core::sync::atomic::{AtomicPtr, AtomicUsize};
#[cfg(all(not(blockpool_loom), target_has_atomic = "64"))]
pub(super) use core::sync::atomic::{AtomicU32, AtomicU64};

#[cfg(blockpool_loom)]
pub(super) use loom::sync::atomic::{AtomicPtr, AtomicU32, AtomicU64, AtomicUsize};
