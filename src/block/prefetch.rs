//! A hint to the processor's cache.

pub(crate) const CACHE_LINE: usize = 64;

/// Starts loading a cache line. It is no access, so any address will do, whoever owns it.
#[inline(always)]
pub(crate) fn prefetch(_address: *const u8) {
    // SAFETY: the instruction is in every x86-64, and never faults.
    #[cfg(all(target_arch = "x86_64", target_feature = "sse"))]
    unsafe {
        use core::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(_address.cast());
    }
    // SAFETY: the instruction never faults.
    #[cfg(target_arch = "aarch64")]
    unsafe {
        core::arch::asm!("prfm pstl1keep, [{}]", in(reg) _address, options(nostack, readonly, preserves_flags));
    }
}
