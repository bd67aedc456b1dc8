//! Spans: the size-classed machinery that `PoolAlloc`, `Pool` and `SyncPool` share.
//!
//! A *chunk* is cut into equal *slices*, which a *page heap* hands out in *runs*. A run is either one
//! large block or a *span*, which holds blocks of one class. A *central list* has the spans of a
//! class that have blocks to give. Each slice has a *tag*, which a free is checked against.

#[cfg(feature = "__testing")]
pub(crate) mod audit;
mod bins;
mod bitmap;
mod central_list;
mod chunk;
mod fit;
mod large;
mod list;
#[cfg(feature = "std")]
mod loan;
mod page_heap;
mod row;
mod run;
mod slice;
mod tag;

pub(crate) use bitmap::Span;
pub(crate) use central_list::{CentralList, Emptied};
pub(crate) use chunk::{Chunk, Geometry};
pub(crate) use fit::Fit;
pub(crate) use large::LargeBlocks;
#[cfg(feature = "std")]
pub(crate) use page_heap::Taken;
pub(crate) use page_heap::{PageHeap, Site};
pub(crate) use run::{Epoch, Run, Vacancy};
pub(crate) use slice::SliceSize;
pub(crate) use tag::Tag;
