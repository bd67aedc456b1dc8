//! Putting values into the debugging form of a size-classed pool.

use core::alloc::Layout;
use core::ptr::NonNull;

use super::debugging::Debugging;
use crate::pool::backing::Backing;
use crate::pool::{ClassedPool, Exclusion, value_methods};

/// As on a [`ClassedPool`], with fenceposts around each value. A value is a live block like any
/// other, so reset the pool before dropping it, or each is reported as a leak.
impl<P: Exclusion, B: Backing> Debugging<ClassedPool<P, B>> {
    value_methods!();

    /// Never inlined, like all else that reaches this layer's thread-locals.
    #[inline(never)]
    fn lasting_memory(&self, layout: Layout) -> Option<NonNull<u8>> {
        self.inner.lasting_memory_from(self, layout)
    }
}
