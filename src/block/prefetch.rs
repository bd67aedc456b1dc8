//! A hint to the processor's cache.

/// Starts loading a cache line to write to it, which takes it from any other processor that has read it.
/// It is no access, so any address will do, whoever owns it.
#[inline(always)]
pub(crate) fn prefetch(_address: *const u8) {
    // SAFETY: no address makes it fault. Intel's processors from the Core 2 to Haswell ignore it.
    #[cfg(all(target_arch = "x86_64", not(miri)))]
    unsafe {
        core::arch::asm!("prefetchw [{}]", in(reg) _address, options(nostack, readonly, preserves_flags));
    }
    // SAFETY: the instruction never faults.
    #[cfg(all(target_arch = "aarch64", not(miri)))]
    unsafe {
        core::arch::asm!("prfm pstl1keep, [{}]", in(reg) _address, options(nostack, readonly, preserves_flags));
    }
}
