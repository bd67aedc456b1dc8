//! Why a pool could not be made or reset, or has no block.

use core::fmt;

/// Why a pool could not be made or reset.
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
    /// A handle cannot reset its pool, because it has a clone.
    Shared,
}

impl PoolError {
    pub(super) const fn check_growth_factor(factor: usize) -> Result<usize, Self> {
        if factor < 2 { Err(Self::GrowthFactor) } else { Ok(factor) }
    }

    /// `Result::unwrap` for a `const`, where the panic is a compile error.
    #[track_caller]
    pub(crate) const fn or_panic<T: Copy>(result: Result<T, Self>) -> T {
        match result {
            Ok(value) => value,
            Err(error) => panic!("{}", error.message()),
        }
    }

    const fn message(self) -> &'static str {
        match self {
            Self::ZeroSize => "the block size is zero",
            Self::ZeroCount => "the block count is zero",
            Self::GrowthFactor => "the growth factor is below 2",
            Self::CannotGrow => "a pool over a buffer cannot grow",
            Self::Overflow => "the pool's size overflows",
            Self::OutOfMemory => "out of memory for the pool",
            Self::Shared => "the pool has another handle",
        }
    }
}

impl fmt::Display for PoolError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.message())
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
