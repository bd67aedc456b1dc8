//! The heap profiler on `DebugAlloc`.

use super::debugging::Debugging;
use super::forms::DebugAlloc;
use super::inner::Inner;
use crate::heap::Profilable;
use crate::profile::{Profile, ProfileOptions};

impl DebugAlloc {
    /// See [`PoolAlloc::start_profiling`](crate::PoolAlloc::start_profiling). The profile has the
    /// sizes that the program asked for, without fenceposts or the quarantine.
    pub fn start_profiling(&self, options: ProfileOptions) {
        self.inner.start_profiling(options);
    }

    /// See [`PoolAlloc::stop_profiling`](crate::PoolAlloc::stop_profiling).
    pub fn stop_profiling(&self) {
        self.inner.stop_profiling();
    }

    /// See [`PoolAlloc::profile`](crate::PoolAlloc::profile).
    pub fn profile(&self) -> Profile {
        self.inner.profile()
    }
}

impl<A: Inner> Profilable for Debugging<A> {
    const IS_THE_HEAP: bool = A::PROCESS_WIDE;
}
