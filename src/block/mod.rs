//! Layer 1, blocks: size classes, the range check and the free list. Plain `core`, no locks.

pub(crate) mod annotate;
mod class;
mod free_list;
#[cfg(feature = "std")]
mod prefetch;
mod slots;

pub(crate) use class::SizeClass;
pub(crate) use free_list::{Block, FreeList};
#[cfg(feature = "std")]
pub(crate) use prefetch::{CACHE_LINE, prefetch};
pub(crate) use slots::{Slots, Stride, unlikely};
