#![doc = include_str!("../README.md")]
#![no_std]
#![warn(missing_docs)]
#![cfg_attr(feature = "nightly", feature(allocator_api))]
#![cfg_attr(docsrs, feature(doc_cfg))]

#[cfg(feature = "alloc")]
extern crate alloc;
#[cfg(any(feature = "std", test))]
extern crate std;

// The layers, lowest first. Each imports only from those before it.
mod block;

mod memory;

#[cfg(feature = "std")]
mod sample;

mod report;

#[cfg(feature = "profile")]
mod profile;

mod span;

mod route;

#[cfg(feature = "std")]
mod heap;
mod pool;

#[cfg(feature = "std")]
mod debug;

mod adapt;

pub use adapt::Inspect;
#[cfg(feature = "std")]
pub use debug::{DebugAlloc, DebugFixedPool, DebugOptions, DebugPool, DebugSyncPool, Debugging};
#[cfg(feature = "std")]
pub use heap::PoolAlloc;
#[cfg(target_has_atomic = "64")]
pub use pool::LockFree;
#[cfg(feature = "alloc")]
pub use pool::{ArcPool, RcPool};
pub use pool::{
    ClassedPool, Exhausted, FixedOptions, FixedPool, Local, Locked, Pool, PoolError, PoolOptions,
    SyncPool, Threading, TypedBox, TypedPool, backing,
};
#[cfg(feature = "profile")]
pub use profile::{Amount, Measure, Profile, ProfileOptions};
pub use report::{ClassStats, Damage, Findings, MisuseKind, OnMisuse, Report, Stats};
#[cfg(feature = "backtrace")]
pub use sample::Trace;

/// Hooks for the crate's own tests. They are no part of its API.
#[cfg(feature = "__testing")]
#[doc(hidden)]
pub mod __testing {
    pub use crate::heap::{HUGE, LARGEST_POOLED, LockCounts, lock_counts, slow_calls};
    #[cfg(feature = "__explore")]
    pub use crate::memory::atomic::watched::SCHEDULER;
    pub use crate::memory::os::faults::{pretend_page_size, refuse_requests};
    pub use crate::memory::os::{Request, processors};
}

/// The manual's examples are tests too.
#[cfg(doctest)]
#[doc = include_str!("../docs/global-allocator.md")]
#[doc = include_str!("../docs/switching.md")]
#[doc = include_str!("../docs/pools.md")]
#[doc = include_str!("../docs/misuse.md")]
struct Manual;
