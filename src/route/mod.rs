//! Routing: which requests a pool serves, which go to its fallback, and which are refused.
//!
//! A pool implements `Pooled`. This layer turns that into `RawAlloc`, the one interface that the
//! debugging forms wrap and the public traits are adapted from.

mod dispatch;
mod fallback;
mod inspection;
mod plausible;
mod pooled;
mod raw;

pub(crate) use dispatch::{give_back, hand_out};
pub(crate) use inspection::inspection_methods;
pub(crate) use plausible::is_plausible;
pub(crate) use pooled::{Accounts, Cached, Fallback, Place, Pooled, Request, Served};
pub(crate) use raw::{Interface, RawAlloc, Zeroing};
