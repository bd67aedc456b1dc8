//! Tables and sets of size classes, in which a pool pays little for those that it does not use.

use core::cell::Cell;
use core::ops::Index;

use crate::block::SizeClass;

/// How many classes an owned pool has. Any after the largest are for the process-wide heap alone.
pub(super) const CLASSES: usize = {
    let mut count = 1;
    while SizeClass::from_byte(count - 1).unwrap().size() < SizeClass::MAX {
        count += 1;
    }
    count as usize
};

/// A value for each of an owned pool's classes. It is only ever indexed by one of those.
pub(super) struct PerClass<T>(pub(super) [T; CLASSES]);

impl<T> Index<SizeClass> for PerClass<T> {
    type Output = T;

    #[inline(always)]
    fn index(&self, class: SizeClass) -> &T {
        // SAFETY: a pool's classes all come from `SizeClass::of` with its spacing, and the test
        // below shows that those are in range.
        unsafe { self.0.get_unchecked(usize::from(class.to_byte())) }
    }
}

/// A bit for each class. It is stored in halves, which are quicker to go through than a `u128`.
pub(super) struct ClassSet([Cell<u64>; 2]);

const _: () = assert!(CLASSES <= u128::BITS as usize);

impl ClassSet {
    pub(super) const fn new() -> Self {
        Self([const { Cell::new(0) }; 2])
    }

    #[inline]
    pub(super) fn insert(&self, class: SizeClass) {
        let index = usize::from(class.to_byte());
        self.0[index / 64 % 2].update(|bits| bits | 1 << (index % 64));
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.0.iter().all(|half| half.get() == 0)
    }

    #[inline]
    pub(super) fn clear(&self) {
        self.0.iter().for_each(|half| half.set(0));
    }

    #[inline(always)]
    pub(super) fn for_each(&self, mut visit: impl FnMut(SizeClass)) {
        for (half, first) in self.0.iter().zip([0, 64]) {
            let mut bits = half.get();
            while bits != 0
                && let Some(class) = SizeClass::from_byte(first + bits.trailing_zeros() as u8)
            {
                visit(class);
                bits &= bits - 1;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use core::alloc::Layout;

    use super::*;
    use crate::block::Spacing;
    use crate::pool::{Pool, SyncPool};

    #[test]
    fn every_layout_has_one_of_an_owned_pool_s_classes_or_none() {
        const SPACINGS: [Spacing; 2] = [<Pool>::SPACING, <SyncPool>::SPACING];
        for size in (0..=4 * SizeClass::MAX).filter(|size| *size < 8192 || size % 64 < 2) {
            for (shift, spacing) in (0..13).flat_map(|shift| SPACINGS.map(|each| (shift, each))) {
                let class = SizeClass::of(
                    Layout::from_size_align(size, 1 << shift).unwrap(),
                    spacing,
                    4096,
                );
                assert!(class.is_none_or(|class| usize::from(class.to_byte()) < CLASSES), "{size}");
            }
        }
    }
}
