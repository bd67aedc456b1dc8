//! What stands between the program and the tiers: its threads, the sweep, and `PoolAlloc` itself.
//!
//! Each module imports only from those before it in this list.

mod background;
mod sweep;

mod state;

mod reclaim;

mod refusal;
mod thread;

mod pool_alloc;
mod zeroing;

mod routing;

#[cfg(feature = "profile")]
mod sampling;

pub use pool_alloc::PoolAlloc;
#[cfg(feature = "profile")]
pub(crate) use sampling::{Profilable, profiled};
#[cfg(feature = "__testing")]
pub(super) use state::{CACHES, PAGES, visit};
