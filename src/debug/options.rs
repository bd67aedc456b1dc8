//! The settings of a debugging pool.

use crate::report::OnMisuse;

/// The settings of a [`Debugging`](crate::Debugging) pool.
///
/// ```
/// use blockpool::{DebugAlloc, DebugOptions, OnMisuse};
///
/// #[global_allocator]
/// static GLOBAL: DebugAlloc =
///     DebugAlloc::with_options(DebugOptions::new().sampled().on_misuse(OnMisuse::Log));
/// # fn main() {}
/// ```
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct DebugOptions {
    pub(super) fencepost: &'static [u8],
    pub(super) splat: &'static [u8],
    pub(super) quarantine: usize,
    pub(super) one_in: u32,
    pub(super) on_misuse: OnMisuse,
    #[cfg(feature = "backtrace")]
    pub(super) backtraces: bool,
}

impl DebugOptions {
    /// Fenceposts of `POST`, free space of `FREE`, a quarantine of 1 MiB, every allocation tracked,
    /// and an abort on any finding.
    pub const fn new() -> Self {
        Self {
            fencepost: b"POST",
            splat: b"FREE",
            quarantine: 1 << 20,
            one_in: 1,
            on_misuse: OnMisuse::Abort,
            #[cfg(feature = "backtrace")]
            backtraces: false,
        }
    }

    /// The bytes that stand before and after each block, repeated and cut to fit. Empty for none.
    pub const fn fencepost(self, template: &'static [u8]) -> Self {
        Self { fencepost: template, ..self }
    }

    /// The bytes that fill each freed block, repeated and cut to fit. Empty for none.
    pub const fn splat(self, template: &'static [u8]) -> Self {
        Self { splat: template, ..self }
    }

    /// How many bytes must be freed after a block before it is reused.
    ///
    /// Threads are spread over eight quarantines of this size. A pool that would otherwise fail
    /// cuts the wait short.
    pub const fn quarantine(self, bytes: usize) -> Self {
        Self { quarantine: bytes, ..self }
    }

    /// Tracks a random one in `n` allocations, and sends the rest down the plain pool's fast path.
    /// With 0 or 1, all are tracked.
    pub const fn sample_one_in(self, n: u32) -> Self {
        Self { one_in: n, ..self }
    }

    /// Samples at a rate that is cheap enough for production: one in 4,096.
    pub const fn sampled(self) -> Self {
        self.sample_one_in(4096)
    }

    /// What to do about a finding.
    pub const fn on_misuse(self, action: OnMisuse) -> Self {
        Self { on_misuse: action, ..self }
    }

    /// Whether reports show where the block was allocated and freed. This is slow.
    #[cfg(feature = "backtrace")]
    pub const fn backtraces(self, enabled: bool) -> Self {
        Self { backtraces: enabled, ..self }
    }

    #[inline(always)]
    pub(super) const fn samples(&self) -> bool {
        self.one_in > 1
    }
}

impl Default for DebugOptions {
    fn default() -> Self {
        Self::new()
    }
}
