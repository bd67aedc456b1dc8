//! The settings of a size-classed pool.

use core::alloc::Layout;

use crate::block::{SizeClass, Spacing};
use crate::memory::Growth;
use crate::pool::error::PoolError;
use crate::span::{Chunk, Fit, Geometry, SliceSize};

/// Larger requests go to the backing, unless that is a buffer.
const LARGEST_POOLED: usize = 1 << 20;
const USUAL_SLICE: usize = 4 << 10;
const SMALL_FIRST_CHUNK: usize = 32 << 10;

/// The settings of a [`Pool`](crate::Pool) or [`SyncPool`](crate::SyncPool).
///
/// ```
/// use blockpool::{Pool, PoolOptions};
///
/// let options = PoolOptions::new().first_chunk(1 << 20).growth_factor(4)?.limit(64 << 20);
/// let pool = Pool::with_options(options);
/// # Ok::<(), blockpool::PoolError>(())
/// ```
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct PoolOptions {
    pub(super) growth: Growth,
    pub(super) limit: usize,
}

impl PoolOptions {
    /// A first chunk of 64 KiB, a growth factor of 2, chunks of at most 64 MiB, and no limit.
    pub const fn new() -> Self {
        Self { growth: Growth { first: 64 << 10, factor: 2, largest: 64 << 20 }, limit: usize::MAX }
    }

    /// The size of the first chunk, in bytes. Any chunk is made large enough for the request at hand.
    ///
    /// With 32 KiB or less, a pool that has no limit sets aside 1 KiB at first for each size in use,
    /// and not 4 KiB. Its bookkeeping then takes 9% of a large chunk, and not 3.5%.
    pub const fn first_chunk(mut self, bytes: usize) -> Self {
        self.growth.first = bytes;
        self
    }

    /// Each new chunk multiplies the pool's size by `factor`.
    ///
    /// # Errors
    /// [`PoolError::GrowthFactor`] if it is below 2.
    pub const fn growth_factor(mut self, factor: usize) -> Result<Self, PoolError> {
        self.growth.factor = match PoolError::check_growth_factor(factor) {
            Ok(factor) => factor,
            Err(error) => return Err(error),
        };
        Ok(self)
    }

    /// [`growth_factor`](Self::growth_factor) for a `const`: a factor below 2 does not compile.
    ///
    /// ```
    /// # use blockpool::{PoolOptions, SyncPool};
    /// static POOL: SyncPool = SyncPool::with_options(PoolOptions::new().growing::<4>());
    /// ```
    pub const fn growing<const FACTOR: usize>(mut self) -> Self {
        self.growth.factor = const { PoolError::or_panic(PoolError::check_growth_factor(FACTOR)) };
        self
    }

    /// The size at which chunks stop growing, in bytes, up to 1 GiB. A request for more than half
    /// of it goes to the fallback.
    pub const fn largest_chunk(mut self, bytes: usize) -> Self {
        self.growth.largest = if bytes < Chunk::MAX_BYTES { bytes } else { Chunk::MAX_BYTES };
        self
    }

    /// The most that the pool's chunks and forwarded blocks may add up to, in bytes. A request
    /// that would pass it fails.
    pub const fn limit(mut self, bytes: usize) -> Self {
        self.limit = bytes;
        self
    }

    /// How a layout is pooled, if it is. `sole_chunk` is the size of the backing, if that is a buffer.
    #[inline(always)]
    pub(super) fn fit(
        &self,
        layout: Layout,
        spacing: Spacing,
        sole_chunk: Option<usize>,
    ) -> Option<Fit> {
        let slice = self.slice(sole_chunk);
        if sole_chunk.is_some() {
            return Fit::of(layout, spacing, slice, usize::MAX);
        }
        let is_aligned = layout.align() <= self.largest_slice(None).bytes();
        Fit::of(layout, spacing, slice, self.largest_pooled(slice)).filter(|_| is_aligned)
    }

    /// Whether `fit` is sure to give its class to each layout that has a small one.
    #[inline(always)]
    pub(super) fn pools_small_classes(&self) -> bool {
        self.limit.min(self.growth.largest) >= 4 * SizeClass::SMALL_MAX
    }

    /// The largest block that a pool with a fallback serves itself: one that it has room for when
    /// it is empty.
    #[inline(always)]
    fn largest_pooled(&self, slice: SliceSize) -> usize {
        let usual = LARGEST_POOLED.min(self.growth.largest / 2);
        if self.limit >= 2 * LARGEST_POOLED {
            return usual;
        }
        let all = Geometry::compact_within(self.limit, slice);
        all.map_or(0, |all| usual.min(all.len() - all.header_bytes()))
    }

    /// The most that the pool can ever hold.
    #[inline]
    pub(super) fn capacity(&self, sole_chunk: Option<usize>) -> usize {
        self.limit.min(sole_chunk.unwrap_or(usize::MAX))
    }

    /// The slice size that the pool's bounds allow, which is also the largest pooled alignment.
    #[inline]
    fn largest_slice(&self, sole_chunk: Option<usize>) -> SliceSize {
        let bytes = USUAL_SLICE.min(self.capacity(sole_chunk) / 128).min(self.growth.largest / 16);
        SliceSize::at_most(bytes)
    }

    /// Each class in use takes at least a slice, so a pool that must stay small gets small ones. So
    /// does one that starts small, unless their larger headers would count against a bound.
    #[inline]
    pub(super) fn slice(&self, sole_chunk: Option<usize>) -> SliceSize {
        let largest = self.largest_slice(sole_chunk);
        if self.growth.first <= SMALL_FIRST_CHUNK && self.capacity(sole_chunk) == usize::MAX {
            return SliceSize::at_most(largest.bytes().min(USUAL_SLICE / 4));
        }
        largest
    }
}

impl Default for PoolOptions {
    fn default() -> Self {
        Self::new()
    }
}
