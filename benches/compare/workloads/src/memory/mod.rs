//! Scenarios that measure how much memory an allocator holds.

pub mod burst;
pub mod consumers;
pub mod idle;
pub mod pauses;
pub mod scale;
pub mod shifting_sizes;
pub mod untouched;
