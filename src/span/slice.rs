//! The unit in which a chunk is shared out.

/// Keeps the distance from a run to its descriptor within a tag's 32 bits.
pub(super) const MOST_CHUNK_BYTES: usize = 1 << 30;

/// The size and alignment of a slice: a power of two from 256 bytes to 4 KiB, or 32 KiB.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SliceSize {
    shift: u32,
}

impl SliceSize {
    pub(crate) const MIN: Self = Self { shift: 8 };
    pub(crate) const MAX: Self = Self { shift: 15 };

    /// The largest slice size that is at most `bytes`, or the smallest of all.
    #[inline]
    pub(crate) const fn at_most(bytes: usize) -> Self {
        let shift = (bytes | Self::MIN.bytes()).ilog2();
        if shift < Self::MAX.shift { Self { shift } } else { Self::MAX }
    }

    #[inline(always)]
    pub(crate) const fn bytes(self) -> usize {
        1 << self.shift
    }

    /// How many whole slices fit in `bytes`.
    #[inline(always)]
    pub(crate) const fn within(self, bytes: usize) -> usize {
        bytes >> self.shift
    }

    /// A bit for each block of the smallest class, unless a descriptor's own word is enough.
    #[inline]
    pub(super) const fn bitmap_bytes(self) -> usize {
        if self.bytes() > 512 { self.bytes() / 64 } else { 0 }
    }

    /// How many slices it takes to hold `bytes`.
    #[inline]
    pub(crate) const fn holding(self, bytes: usize) -> usize {
        self.within(bytes + self.bytes() - 1)
    }
}
