//! Blocks: size classes and the range check. Plain `core`, no locks.

pub(crate) mod annotate;
mod class;
mod pointer;
#[cfg(feature = "std")]
mod prefetch;
mod range;

pub(crate) use class::{CACHE_LINE, SizeClass, Spacing};
pub(crate) use pointer::Block;
#[cfg(feature = "std")]
pub(crate) use prefetch::prefetch;
pub(crate) use range::{BlockRange, Stride, unlikely};
