//! Layer 6, pools that users own.

mod classed;
mod error;
mod fixed;

pub use classed::{ClassedPool, Pool, PoolOptions, SyncPool};
pub use error::{Exhausted, PoolError};
#[cfg(target_has_atomic = "64")]
pub use fixed::LockFree;
pub use fixed::{FixedOptions, FixedPool, Threading};
