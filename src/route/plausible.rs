//! Pointers that no allocator could have returned.

/// Only in a process under a known system is part of the address space ruled out.
const HOSTED: bool = cfg!(any(target_os = "linux", target_vendor = "apple", windows));

const NULL_PAGE: usize = if HOSTED { 4096 } else { 1 };

const IMPOSSIBLE_BITS: u64 = if HOSTED && cfg!(target_arch = "x86_64") {
    // Five-level paging allows 56 bits.
    0xff << 56
} else if HOSTED && cfg!(target_arch = "aarch64") {
    // Up to 52 bits of address, and a tag in the top byte.
    0xf << 52
} else {
    0
};

pub(crate) fn is_plausible(address: usize, align: usize) -> bool {
    address >= NULL_PAGE && address & (align - 1) == 0 && address as u64 & IMPOSSIBLE_BITS == 0
}
