//! Why a pool could not be made, or has no block.

use core::fmt;

/// Why a pool could not be made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PoolError {
    /// The block size is zero.
    ZeroSize,
    /// The block count is zero.
    ZeroCount,
    /// The growth factor is below 2.
    GrowthFactor,
    /// There is a growth factor, but the backing is a buffer, which gives only one chunk.
    CannotGrow,
    /// The first chunk, or the first growth, is too large to describe.
    Overflow,
    /// The backing refused the memory.
    OutOfMemory,
}

impl PoolError {
    pub(super) const fn check_growth_factor(factor: usize) -> Result<usize, Self> {
        if factor < 2 { Err(Self::GrowthFactor) } else { Ok(factor) }
    }
}

impl fmt::Display for PoolError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::ZeroSize => "the block size is zero",
            Self::ZeroCount => "the block count is zero",
            Self::GrowthFactor => "the growth factor is below 2",
            Self::CannotGrow => "a pool over a buffer cannot grow",
            Self::Overflow => "the pool's size overflows",
            Self::OutOfMemory => "out of memory for the pool",
        })
    }
}

impl core::error::Error for PoolError {}

/// Every block is in use, and the pool may not or could not grow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Exhausted;

impl fmt::Display for Exhausted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the pool is exhausted")
    }
}

impl core::error::Error for Exhausted {}
