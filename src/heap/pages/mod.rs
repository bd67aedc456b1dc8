//! The lowest tier: each shard's page heap, and all dealings with the operating system's memory.
//!
//! Each module imports only from those before it in this list.

mod address_map;

mod huge_pages;
mod retention;

mod state;

mod chunks;

mod release;

mod take;

mod large;

pub(super) use address_map::SLICE;
pub(super) use huge_pages::Purpose;
pub use large::HUGE;
#[cfg(feature = "__testing")]
pub use large::LARGEST_POOLED;
pub(super) use large::{UNIT, large_fit};
pub(super) use retention::IDLE_MILLIS;
pub(super) use state::Pages;
pub(super) use take::Shape;
