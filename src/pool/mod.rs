//! Pools that users own.

pub mod backing;
mod classed;
mod error;
mod exclusion;
mod fixed;
mod free_list;
#[cfg(feature = "alloc")]
mod handle;
#[cfg(feature = "alloc")]
mod owned;
mod recording;
mod typed;

#[cfg(feature = "std")]
pub(crate) use classed::value_methods;
pub use classed::{ClassedPool, Pool, PoolOptions, SyncPool};
pub use error::{Exhausted, PoolError};
pub(crate) use exclusion::Exclusion;
pub use exclusion::{Local, Locked};
#[cfg(target_has_atomic = "64")]
pub use fixed::LockFree;
pub use fixed::{FixedOptions, FixedPool, Threading};
#[cfg(feature = "alloc")]
pub use handle::{ArcPool, RcPool};
#[cfg(feature = "std")]
pub(crate) use owned::OwnedPool;
pub use typed::{TypedBox, TypedPool};
