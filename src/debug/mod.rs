//! Debugging: one wrapper that adds fenceposts, splatting and exact records to any pool.
//!
//! Each request gets a larger *envelope* from the pool: a fencepost, the payload, and another
//! fencepost. A freed envelope stays here, first in quarantine and then in stock for reuse, because
//! the pool would write its own links into it. It goes back to the pool only after a last check.

mod book;
mod debugging;
mod forms;
mod inner;
mod options;
mod pattern;
#[cfg(feature = "profile")]
mod profiling;
mod queue;
mod record;
mod reset;
mod sampling;
mod state;
mod table;
mod tracking;
mod values;

pub use debugging::Debugging;
pub use forms::{DebugAlloc, DebugFixedPool, DebugPool, DebugSyncPool};
#[allow(unused_imports, reason = "only the optional `Allocator` impls name it")]
pub(crate) use inner::Inner;
pub use options::DebugOptions;
