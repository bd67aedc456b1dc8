//! The range check: is this address the start of a block that has been carved?

use core::ptr::NonNull;

use super::Block;

/// A block size, with the constants that divide by it exactly.
#[derive(Clone, Copy)]
pub(crate) struct Stride {
    /// Minus the inverse of the size's odd factor, modulo the word size.
    pub(super) inverse: usize,
    /// The exponent of the size's even factor.
    pub(super) shift: u8,
    pub(super) bytes: usize,
}

impl Stride {
    /// `bytes` must not be zero.
    pub(crate) const fn new(bytes: usize) -> Self {
        let shift = bytes.trailing_zeros();
        let odd = bytes >> shift;
        // Newton's iteration doubles the number of correct low bits each time.
        let mut inverse = odd;
        while odd.wrapping_mul(inverse) != 1 {
            inverse = inverse.wrapping_mul(2usize.wrapping_sub(odd.wrapping_mul(inverse)));
        }
        Self { inverse: inverse.wrapping_neg(), shift: shift as u8, bytes }
    }

    #[inline(always)]
    pub(crate) const fn bytes(self) -> usize {
        self.bytes
    }

    /// `(address - base) / bytes` if that is exact, and otherwise more than `usize::MAX / bytes`.
    ///
    /// The map is a bijection on words that sends the multiples of the size to their quotients,
    /// so every other offset lands above all of those.
    #[inline(always)]
    const fn exact_quotient(self, address: usize, base: usize) -> usize {
        // Negating both factors saves the fast path a copy of the address.
        base.wrapping_sub(address).wrapping_mul(self.inverse).rotate_right(self.shift as u32)
    }
}

/// `count` equal blocks, one after another.
///
/// Invariant: if `count` is not zero, `base` is valid for `count * stride` bytes of pool memory.
#[derive(Clone, Copy)]
pub(crate) struct BlockRange {
    base: *mut u8,
    stride: Stride,
    count: usize,
}

impl BlockRange {
    /// # Safety
    /// The struct's invariant must hold.
    #[inline(always)]
    pub(crate) const unsafe fn new(base: *mut u8, stride: Stride, count: usize) -> Self {
        Self { base, stride, count }
    }

    #[inline(always)]
    pub(crate) fn block_size(self) -> usize {
        self.stride.bytes
    }

    #[inline(always)]
    pub(crate) fn count(self) -> usize {
        self.count
    }

    /// The index of the block that starts at `address`. One comparison tests range and boundary.
    #[inline(always)]
    pub(crate) fn index_of(self, address: usize) -> Option<usize> {
        let index = self.stride.exact_quotient(address, self.base.addr());
        (index < self.count).then_some(index)
    }

    /// The block that starts at `address`, with the pool's provenance and not the caller's.
    #[inline(always)]
    pub(crate) fn block_at(self, address: usize) -> Option<Block> {
        if self.index_of(address).is_none() {
            unlikely();
            return None;
        }
        // This is `with_addr` in two steps, which the compiler reduces to the address itself. In one
        // step it reuses the check's offset, and the free list then waits for `base` to load.
        let start = self.base.wrapping_sub(self.base.addr()).wrapping_add(address);
        // SAFETY: the address is inside the range, which is valid memory and so not null.
        Some(Block::new(unsafe { NonNull::new_unchecked(start) }))
    }

    /// Whether `address` is any byte of any block.
    pub(crate) fn covers(self, address: usize) -> bool {
        address.wrapping_sub(self.base.addr()) < self.count * self.stride.bytes
    }
}

/// Keeps a failed check a branch, so that the caller does not test its result a second time.
#[cold]
#[inline]
pub(crate) fn unlikely() {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_quotient_agrees_with_division() {
        for bytes in 1..5000usize {
            let far = bytes.wrapping_mul(0x9e37_79b9_7f4a_7c15_u64 as usize);
            let near = (0..300).flat_map(|n| [n, !n, n * bytes, n * bytes + n]);
            for offset in near.chain([far, far / bytes * bytes]) {
                let quotient = Stride::new(bytes).exact_quotient(offset.wrapping_add(far), far);
                if offset % bytes == 0 {
                    assert_eq!(quotient, offset / bytes);
                } else {
                    assert!(quotient > usize::MAX / bytes, "{offset} in blocks of {bytes}");
                }
            }
        }
    }
}
