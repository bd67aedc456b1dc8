//! Size classes.
//!
//! Small classes go in steps of 8 bytes to 128 and then eight to a doubling; large ones go four to
//! a doubling. Every step is a power of two, so a size rounded up to its alignment falls in a class
//! that is a multiple of that alignment, and aligned requests need no path of their own.
//!
//! After those come *staggered* twins of the classes from 4 KiB up, each a cache line longer. Equal
//! buffers of a twin's size start in different sets of the processor's cache.

use core::alloc::Layout;

use super::range::{Stride, unlikely};

pub(crate) const CACHE_LINE: usize = 64;
const GRAIN: usize = 8;
const ENTRIES: usize = entry_of(SizeClass::MAX) + 1;
const SMALL_STEPS: usize = 8;
const LARGE_STEPS: usize = 4;
const LARGE_GRAIN: usize = SizeClass::SMALL_MAX / LARGE_STEPS;

/// Which of the classes an allocator uses.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Spacing {
    /// All but the twins, for a pool that cannot be the global allocator.
    Tight,
    /// As `Aligned`, with the twins wherever the alignment allows.
    #[cfg_attr(not(feature = "std"), allow(dead_code))]
    Staggered,
    /// Those above 24 bytes only if they are multiples of 16. Code that works on other allocators may
    /// lean on that alignment, as LLVM's unwinder does with std's panics.
    Aligned,
}

/// Invariant: the index is below `SizeClass::COUNT`.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct SizeClass(u8);

impl SizeClass {
    pub(crate) const SMALL_MAX: usize = 4 << 10;
    /// The largest class, but for its twin. Larger blocks are runs of slices.
    pub(crate) const MAX: usize = 256 << 10;
    const SMALL_COUNT: usize =
        SMALL_STEPS * (1 + (Self::SMALL_MAX / (GRAIN * SMALL_STEPS)).ilog2() as usize);
    const LARGE_COUNT: usize = LARGE_STEPS * (Self::MAX / Self::SMALL_MAX).ilog2() as usize;
    const FIRST_TWIN: usize = Self::SMALL_COUNT + Self::LARGE_COUNT;
    pub(crate) const COUNT: usize = Self::FIRST_TWIN + Self::LARGE_COUNT + 1;

    #[cfg(feature = "std")]
    pub(crate) const ALL: [Self; Self::COUNT] = {
        let (mut all, mut index) = ([Self(0); _], 0);
        while index < all.len() {
            all[index] = Self(index as u8);
            index += 1;
        }
        all
    };

    /// `None` above the largest class, and if the alignment is above `most_aligned`, which is at least
    /// eight.
    #[inline(always)]
    pub(crate) fn of(layout: Layout, spacing: Spacing, most_aligned: usize) -> Option<Self> {
        let mut entry = layout.size();
        // Two branches are cheaper than rounding, which most layouts do not need.
        if entry > Self::SMALL_MAX || layout.align() > GRAIN {
            unlikely();
            let padded = layout.pad_to_align().size().max(layout.align());
            let has_twins = spacing == Spacing::Staggered && layout.align() <= CACHE_LINE;
            let nominal = padded - usize::from(has_twins && padded > Self::SMALL_MAX) * CACHE_LINE;
            if nominal > Self::MAX || layout.align() > most_aligned {
                return None;
            }
            // The next table is that of `Aligned`. Choosing it by the index keeps the usual case short.
            entry = entry_of(nominal)
                + usize::from(spacing == Spacing::Staggered && !has_twins) * ENTRIES;
        }
        Some(Self(TABLES.classes.as_flattened()[spacing as usize * ENTRIES + entry]))
    }

    #[inline(always)]
    pub(crate) const fn from_byte(byte: u8) -> Option<Self> {
        if (byte as usize) < Self::COUNT { Some(Self(byte)) } else { None }
    }

    pub(crate) fn all() -> impl Iterator<Item = Self> {
        (0..Self::COUNT as u8).map(Self)
    }

    #[inline(always)]
    pub(crate) const fn to_byte(self) -> u8 {
        self.0
    }

    /// This class's entry in a table with one for each class.
    #[inline(always)]
    pub(crate) const fn entry<T>(self, table: &[T; Self::COUNT]) -> &T {
        // SAFETY: the index is below `COUNT` by the type's invariant.
        unsafe { &*table.as_ptr().add(self.0 as usize) }
    }

    #[cfg(feature = "std")]
    #[inline(always)]
    pub(crate) const fn is_small(self) -> bool {
        self.size() <= Self::SMALL_MAX + CACHE_LINE
    }

    #[inline(always)]
    pub(crate) const fn is_staggered(self) -> bool {
        self.0 as usize >= Self::FIRST_TWIN
    }

    #[inline(always)]
    pub(crate) const fn stride(self) -> Stride {
        let Tables { inverses, shifts, sizes, .. } = TABLES;
        Stride {
            inverse: *self.entry(inverses),
            shift: *self.entry(shifts),
            bytes: *self.entry(sizes) as usize,
        }
    }

    #[inline(always)]
    pub(crate) const fn size(self) -> usize {
        self.stride().bytes()
    }
}

/// Each small size has an entry of its own in the table of classes, and larger sizes share them.
#[inline(always)]
const fn entry_of(size: usize) -> usize {
    if size <= SizeClass::SMALL_MAX {
        size
    } else {
        SizeClass::SMALL_MAX - LARGE_STEPS + size.div_ceil(LARGE_GRAIN)
    }
}

/// Side by side, so that the fast paths reach them all from one address, with the class as index.
struct Tables {
    classes: [[u8; ENTRIES]; 3],
    inverses: [usize; SizeClass::COUNT],
    shifts: [u8; SizeClass::COUNT],
    sizes: [u32; SizeClass::COUNT],
}

impl Tables {
    const fn set_size(&mut self, class: usize, size: usize) {
        let Stride { inverse, shift, .. } = Stride::new(size);
        (self.inverses[class], self.shifts[class], self.sizes[class]) =
            (inverse, shift, size as u32);
    }
}

// A constant, not a static, so that a size known at compile time folds in the caller's crate.
const TABLES: &Tables = &{
    let mut tables =
        Tables { classes: [[0; _]; _], inverses: [0; _], shifts: [0; _], sizes: [0; _] };
    let (mut class, mut entry, mut size) = (0, 0, GRAIN);
    while class < SizeClass::FIRST_TWIN {
        let aligned = class + (size > 3 * GRAIN && !size.is_multiple_of(2 * GRAIN)) as usize;
        let mut staggered = aligned;
        tables.set_size(class, size);
        if size >= SizeClass::SMALL_MAX {
            staggered += SizeClass::LARGE_COUNT + 1;
            tables.set_size(staggered, size + CACHE_LINE);
        }
        while entry <= entry_of(size) {
            tables.classes[Spacing::Tight as usize][entry] = class as u8;
            tables.classes[Spacing::Aligned as usize][entry] = aligned as u8;
            tables.classes[Spacing::Staggered as usize][entry] = staggered as u8;
            entry += 1;
        }
        let steps = if size < SizeClass::SMALL_MAX { SMALL_STEPS } else { LARGE_STEPS };
        let step = (1 << size.ilog2()) / steps;
        size += if step < GRAIN { GRAIN } else { step };
        class += 1;
    }
    assert!(tables.sizes[SizeClass::COUNT - 1] as usize == SizeClass::MAX + CACHE_LINE);
    tables
};

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_layout_gets_the_smallest_class_that_keeps_its_alignment() {
        let edges = SizeClass::all().flat_map(|c| [c.size() - 1, c.size(), c.size() + 1]);
        for size in (0..5000).chain(edges) {
            for align in (0..22).map(|shift| 1 << shift) {
                let layout = Layout::from_size_align(size, align).unwrap();
                let padded = size.max(1).next_multiple_of(align);
                let is_wide = |size: usize| size <= 24 || size.is_multiple_of(16);
                let has_twin = |size| size >= 4096 && size % 1024 == 0 && align <= CACHE_LINE;
                for spacing in [Spacing::Tight, Spacing::Aligned, Spacing::Staggered] {
                    let is_used = |class: &SizeClass| match spacing {
                        Spacing::Staggered if class.is_staggered() => align <= CACHE_LINE,
                        Spacing::Staggered => is_wide(class.size()) && !has_twin(class.size()),
                        _ => {
                            !class.is_staggered()
                                && (spacing == Spacing::Tight || is_wide(class.size()))
                        }
                    };
                    let expected =
                        SizeClass::all().filter(is_used).find(|class| class.size() >= padded);
                    assert_eq!(SizeClass::of(layout, spacing, usize::MAX), expected);
                    assert!(expected.is_none_or(|class| class.size() % align == 0));
                }
            }
        }
    }
}
