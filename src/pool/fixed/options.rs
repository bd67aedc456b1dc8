//! The settings of a fixed-block pool.

use core::alloc::Layout;

use crate::pool::error::PoolError;

/// The settings of a [`FixedPool`](crate::FixedPool) or a [`TypedPool`](crate::TypedPool).
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct FixedOptions {
    pub(crate) block: Layout,
    pub(super) count: usize,
    /// 1 for a pool that does not grow.
    pub(super) factor: usize,
}

impl FixedOptions {
    /// Exactly `count` blocks with the layout `block`.
    pub const fn new(block: Layout, count: usize) -> Self {
        Self { block, count, factor: 1 }
    }

    /// Exactly `count` blocks with the layout of a `T`.
    pub const fn of<T>(count: usize) -> Self {
        Self::new(Layout::new::<T>(), count)
    }

    /// Lets the pool grow when it is exhausted, by a chunk of total × (`factor` − 1) blocks.
    ///
    /// # Errors
    /// [`PoolError::GrowthFactor`] if it is below 2.
    pub const fn growth_factor(self, factor: usize) -> Result<Self, PoolError> {
        match PoolError::check_growth_factor(factor) {
            Ok(factor) => Ok(Self { factor, ..self }),
            Err(error) => Err(error),
        }
    }

    /// [`growth_factor`](Self::growth_factor) for a `const`: a factor below 2 does not compile.
    ///
    /// ```
    /// # use blockpool::FixedOptions;
    /// const OPTIONS: FixedOptions = FixedOptions::of::<u64>(256).growing::<2>();
    /// ```
    ///
    /// ```compile_fail,E0080
    /// # use blockpool::FixedOptions;
    /// const OPTIONS: FixedOptions = FixedOptions::of::<u64>(256).growing::<1>();
    /// ```
    pub const fn growing<const FACTOR: usize>(self) -> Self {
        Self {
            factor: const { PoolError::or_panic(PoolError::check_growth_factor(FACTOR)) },
            ..self
        }
    }
}
