//! How a request is served: by a block of a class, or by a run of its own.

use core::alloc::Layout;

use super::slice::{MOST_CHUNK_BYTES, SliceSize};
use crate::block::{SizeClass, Spacing};

/// A class whose blocks would be longer than this wastes more than a run does.
const MOST_SLICES_IN_A_BLOCK: usize = 64;

#[derive(Clone, Copy, PartialEq)]
pub enum Fit {
    Class(SizeClass),
    /// A large block of so many slices.
    Run(usize),
}

impl Fit {
    /// `None` if the block would be larger than `largest`. Only a run can be
    /// given an alignment above the slice's.
    #[inline(always)]
    pub(crate) fn of(
        layout: Layout,
        spacing: Spacing,
        slice: SliceSize,
        largest: usize,
    ) -> Option<Self> {
        let suits = |class: &SizeClass| {
            let most = slice.bytes() * MOST_SLICES_IN_A_BLOCK;
            most >= SizeClass::MAX || class.size() <= most
        };
        let fit = match SizeClass::of(layout, spacing, slice.bytes()).filter(suits) {
            Some(class) => Self::Class(class),
            None => Self::Run(slice.holding(layout.size().max(1))),
        };
        (fit.bytes(slice) <= largest.min(MOST_CHUNK_BYTES)).then_some(fit)
    }

    #[inline(always)]
    pub(crate) fn bytes(self, slice: SliceSize) -> usize {
        match self {
            Self::Class(class) => class.size(),
            Self::Run(slices) => slices * slice.bytes(),
        }
    }
}
