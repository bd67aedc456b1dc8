//! The top tier: each thread's free blocks, so that most allocations and frees are a pop and a push.
//!
//! Everything else is a *trip*, which holds the lock of its thread's cache from start to end. So does a
//! thread that takes the cache's blocks back, and one that becomes or ceases to be its owner.
//!
//! Each module imports only from those before it in this list.

mod pulse;
mod room;
mod stack;

mod cache;

mod registry;

mod owned;
mod stop;
mod take_back;

pub(super) use cache::Cache;
pub(super) use owned::Owned;
#[cfg(feature = "profile")]
pub(super) use pulse::candidates;
pub(super) use registry::{Caches, NO_MORE, NOT_YET};
