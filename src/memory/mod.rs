//! Layer 2, memory: where chunks come from, how they grow, locks, and the operating system.

pub mod backing;
#[cfg(feature = "std")]
mod fork;
mod growth;
mod limit;
mod lock;
#[cfg(feature = "std")]
pub(crate) mod os;
mod threading;

#[cfg(feature = "std")]
pub(crate) use fork::{ForkLocks, hold_across_fork};
pub(crate) use growth::Growth;
pub(crate) use limit::Limit;
pub(crate) use lock::{Lock, wait_for};
#[cfg(feature = "std")]
pub(crate) use lock::{LockGuard, is_forking};
pub(crate) use threading::{Exclusion, Guarded};
pub use threading::{Local, Locked};
