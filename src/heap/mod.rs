//! The process-wide heap behind `PoolAlloc`.
//!
//! It is one value, in which each tier holds the one below it. Each module imports only from those
//! before it in this list.

mod probe;

mod trip;

mod pages;

mod lists;

mod caches;

mod front;

#[cfg(feature = "__testing")]
mod audit;

pub use front::PoolAlloc;
#[cfg(feature = "profile")]
pub(crate) use front::{Profilable, profiled};
#[cfg(feature = "__testing")]
pub use {
    pages::{HUGE, LARGEST_POOLED},
    probe::{LockCounts, lock_counts, slow_calls},
};
