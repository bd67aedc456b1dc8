//! The process-wide heap behind `PoolAlloc`.
//!
//! Each module imports only from those before it in this list.

mod address_map;

mod ledger;

mod shards;

mod empty_chunks;
mod huge_pages;
mod retention;

mod chunks;

mod page_heaps;

mod large;
mod oversized;
mod release;

mod central_lists;

mod cache;
mod pulse;

mod registry;

mod sweep;

mod background;

mod thread;

mod pool_alloc;

mod routing;

#[cfg(feature = "profile")]
mod sampling;

#[cfg(feature = "__testing")]
pub use large::LARGEST_POOLED;
pub use pool_alloc::PoolAlloc;
#[cfg(feature = "profile")]
pub(crate) use sampling::{Profilable, profiled};
#[cfg(feature = "__testing")]
pub use {
    shards::counts::{LockCounts, lock_counts},
    thread::slow_calls,
};
