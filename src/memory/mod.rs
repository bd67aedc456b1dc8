//! Layer 2, memory: where chunks come from, how they grow, locks, and the operating system.

pub mod backing;
mod growth;
mod lock;
#[cfg(feature = "std")]
pub(crate) mod os;
mod threading;

pub(crate) use growth::Growth;
pub(crate) use lock::wait_for;
#[cfg(feature = "std")]
pub(crate) use lock::{Lock, LockGuard};
pub(crate) use threading::{Exclusion, Guarded};
pub use threading::{Local, Locked};
