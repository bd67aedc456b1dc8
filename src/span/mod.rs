//! Layer 4, spans: the size-classed machinery that `PoolAlloc`, `Pool` and `SyncPool` share.
//!
//! A *chunk* is cut into equal *slices*, which an *arena* hands out in runs. A *span* is a run that
//! holds blocks of one class. A *shelf* lists the spans of a class that have blocks to give, and a
//! *cache* stands in front of the shelves. Each slice has a *tag*, which a free is checked against.

mod arena;
#[cfg(feature = "__testing")]
pub(crate) mod audit;
mod cache;
mod chunk;
mod depot;
mod descriptor;
mod list;
mod shelf;
mod tag;

pub(crate) use arena::Arena;
pub(crate) use cache::Cache;
pub(crate) use chunk::{Chunk, SliceSize};
pub(crate) use depot::{Depot, Reach};
pub(crate) use descriptor::{Residency, Span};
#[cfg(feature = "std")]
pub(crate) use list::SpanList;
pub(crate) use shelf::Shelf;
pub(crate) use tag::Tag;
