//! The settings of a profile.

use crate::sample::Odds;

/// How [`PoolAlloc::start_profiling`](crate::PoolAlloc::start_profiling) samples.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct ProfileOptions {
    pub(super) odds: Odds,
    pub(super) memory_limit: usize,
}

impl ProfileOptions {
    /// A sample every 512 KiB on average, recorded in at most 64 MiB.
    pub const fn new() -> Self {
        Self { odds: Odds::one_in(512 << 10), memory_limit: 64 << 20 }
    }

    /// The mean number of allocated bytes between samples. With 1, or 0, every allocation is
    /// recorded and the figures are exact.
    pub const fn interval(self, bytes: usize) -> Self {
        Self { odds: Odds::one_in(bytes), ..self }
    }

    /// The most memory that the profiler's records may take from the system allocator.
    ///
    /// The default has room for about 65,000 call stacks and at least 450,000 live samples. Further
    /// stacks are counted together as unknown. Further samples count as allocated but not as live,
    /// and [`Profile::dropped_samples`](crate::Profile::dropped_samples) says how many.
    pub const fn memory_limit(self, bytes: usize) -> Self {
        Self { memory_limit: bytes, ..self }
    }
}

impl Default for ProfileOptions {
    fn default() -> Self {
        Self::new()
    }
}
