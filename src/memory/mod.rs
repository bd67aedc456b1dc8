//! Memory: the growth rule, the limit, locks, and the operating system.

pub(crate) mod atomic;
#[cfg(feature = "std")]
mod exemption;
#[cfg(feature = "std")]
mod fork;
mod growth;
mod limit;
mod lock;
#[cfg(feature = "std")]
pub(crate) mod os;

#[cfg(feature = "std")]
pub(crate) use exemption::{beyond_limit, is_beyond_limit};
#[cfg(feature = "std")]
pub(crate) use fork::{ForkLocks, hold_across_fork};
pub(crate) use growth::Growth;
pub(crate) use limit::{Charge, Limit};
pub(crate) use lock::{Lock, wait_for};
#[cfg(feature = "std")]
pub(crate) use lock::{LockGuard, is_forking};
