//! The middle tier: each shard's central lists, which stand between the caches and the page heaps.
//!
//! Each module imports only from those before it in this list.

mod state;

mod free_pages;
mod transfer;

pub(super) use free_pages::Search;
pub(super) use state::Lists;
