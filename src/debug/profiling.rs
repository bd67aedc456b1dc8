//! The heap profiler on `DebugAlloc`.

use core::alloc::Layout;
use core::ptr::NonNull;

use super::debugging::Debugging;
use super::forms::DebugAlloc;
use super::inner::Inner;
use crate::heap::FastPaths;
use crate::profile::{Profile, ProfileOptions};
use crate::route::{Interface, Request};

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

impl<A: Inner> FastPaths for Debugging<A> {
    const IS_THE_HEAP: bool = A::PROCESS_WIDE;

    #[inline(always)]
    unsafe fn allocate_fast(&self, request: Request, via: Interface) -> Option<NonNull<[u8]>> {
        // SAFETY: passed on to the caller.
        unsafe { self.allocate_plain(request, via) }
    }

    #[inline(always)]
    unsafe fn free_fast(&self, ptr: *mut u8, layout: Layout) -> bool {
        // SAFETY: passed on to the caller.
        unsafe { self.free_plain(ptr, layout) }
    }
}
