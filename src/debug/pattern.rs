//! A template, repeated over memory.

use core::mem::MaybeUninit;

use crate::report::Damage;

const TILE_BYTES: usize = 512;

pub(super) struct Pattern {
    template: &'static [u8],
    /// A short template, repeated, so that memory is filled and compared in long strides.
    repeated: [u8; TILE_BYTES],
    repeated_len: usize,
}

impl Pattern {
    pub(super) fn new(template: &'static [u8]) -> Self {
        let mut repeated = [0; TILE_BYTES];
        repeated.iter_mut().zip(template.iter().cycle()).for_each(|(byte, from)| *byte = *from);
        let repeated_len = TILE_BYTES.checked_div(template.len()).unwrap_or(0) * template.len();
        Self { template, repeated, repeated_len }
    }

    /// Whole copies of the template. `None` if it is empty.
    #[inline]
    fn tile(&self) -> Option<&[u8]> {
        let repeated = self.repeated.get(..self.repeated_len).filter(|tile| !tile.is_empty());
        repeated.or(Some(self.template).filter(|tile| !tile.is_empty()))
    }

    #[inline]
    pub(super) fn fill(&self, memory: &mut [MaybeUninit<u8>]) {
        let Some(tile) = self.tile() else { return };
        for piece in memory.chunks_mut(tile.len()) {
            piece.write_copy_of_slice(&tile[..piece.len()]);
        }
    }

    /// `offset` is where the memory starts, from the start of its block.
    ///
    /// # Safety
    /// This pattern has filled the memory.
    #[inline]
    pub(super) unsafe fn damage(
        &self,
        memory: &[MaybeUninit<u8>],
        offset: isize,
    ) -> Option<Damage> {
        let tile = self.tile()?;
        // SAFETY: the pattern is not empty, so filling initialised the memory.
        let memory = unsafe { memory.assume_init_ref() };
        let intact = memory.chunks(tile.len()).all(|piece| tile.starts_with(piece));
        if intact { None } else { describe(memory, tile, offset) }
    }
}

#[cold]
fn describe(memory: &[u8], tile: &[u8], offset: isize) -> Option<Damage> {
    let pairs = memory.iter().zip(tile.iter().cycle()).enumerate();
    let mut damaged = pairs.filter(|(_, (found, wanted))| found != wanted).map(|(index, _)| index);
    let first = damaged.next()?;
    let last = damaged.take_while(|index| index - first < Damage::MOST_BYTES).last();
    Some(Damage::new(offset + first as isize, memory.get(first..=last.unwrap_or(first))?))
}
