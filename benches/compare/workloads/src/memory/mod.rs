//! Scenarios that measure how much memory an allocator holds.

pub mod burst;
pub mod idle;
pub mod scale;
pub mod shifting_sizes;
