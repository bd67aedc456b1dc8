//! How large a size-classed pool's next chunk is.

use super::PoolOptions;
use crate::memory::Growth;
use crate::span::{Chunk, Fit, Geometry, SliceSize, Span};

#[derive(Clone, Copy)]
pub(super) struct Sizing {
    options: PoolOptions,
    slice: SliceSize,
    /// The size of the backing, if that is a buffer.
    sole_chunk: Option<usize>,
}

impl Sizing {
    pub(super) fn new(options: PoolOptions, slice: SliceSize, sole_chunk: Option<usize>) -> Self {
        Self { options, slice, sole_chunk }
    }

    /// The chunks to try in turn, for a request of `slices`, when `left` bytes remain under the limit.
    pub(super) fn candidates(
        self,
        reserved: usize,
        left: usize,
        (fit, slices): (Fit, usize),
    ) -> impl Iterator<Item = Geometry> {
        let (mut growth, mut least) = (self.options.growth, self.bytes_for(slices));
        if self.sole_chunk.is_some() {
            // The first chunk is the only one, so it is as large as can be, whatever is asked now.
            least = self.options.capacity(self.sole_chunk).min(Chunk::MAX_BYTES);
            growth.largest = least;
        } else if self.is_bounded() {
            let unit = match fit {
                Fit::Class(class) => Span::slices_for(class, 1, self.slice),
                Fit::Run(_) => slices,
            };
            let len = if reserved == 0 { left } else { self.later_chunk(reserved, left, unit) };
            growth = Growth { largest: growth.largest.min(len), ..growth };
        }
        growth.candidates(reserved, least).filter_map(move |len| self.geometry(len))
    }

    /// The size of a chunk after the first, under a limit, for spans or blocks of `unit` slices.
    fn later_chunk(self, reserved: usize, left: usize, unit: usize) -> usize {
        // A chunk stays while any block in it does, so it leaves most of the room to forwarded
        // blocks. But one too small to fill a slice with its header would waste the rest of that.
        let growth = self.options.growth;
        let share = (left / 4).max(growth.first).max(Geometry::least_full(self.slice)).min(left);
        let len = growth.next(reserved).min(share);
        if len == left {
            return len;
        }
        // The header is full and the chunk is a whole number of units, so neither wastes room.
        let usable = self.geometry(len).map_or(0, |geometry| {
            let usable = self.slice.within(geometry.len() - geometry.header_bytes());
            let is_under = |&usable: &usize| {
                self.bytes_for(usable) - usable * self.slice.bytes() < geometry.header_bytes()
            };
            (1..usable).rev().find(is_under).unwrap_or(usable)
        });
        self.bytes_for(if usable < unit { usable } else { usable / unit * unit })
    }

    fn is_bounded(self) -> bool {
        self.options.capacity(self.sole_chunk) < usize::MAX
    }

    /// A bounded pool gives up no room to bitmaps that it may never need. Any other keeps them away
    /// from the blocks, where an overrun cannot reach them.
    fn geometry(self, len: usize) -> Option<Geometry> {
        let within = if self.is_bounded() { Geometry::compact_within } else { Geometry::within };
        within(len, self.slice)
    }

    fn bytes_for(self, slices: usize) -> usize {
        let bytes_for =
            if self.is_bounded() { Geometry::compact_bytes_for } else { Geometry::bytes_for };
        bytes_for(slices, self.slice)
    }
}
