//! Blocks that follow one another in memory, which is how most leave a span and how many come back.
//! A row of them is moved without a look at each one's bit.

use core::mem::MaybeUninit;
use core::ptr::NonNull;

use crate::block::{Block, BlockRange};

/// So many blocks are handled in each turn of a loop.
const GROUP: usize = 8;

/// Fills `places` from their end with a row.
///
/// # Safety
/// A span has that many blocks of the size from `next` on.
#[inline(always)]
pub(super) unsafe fn list_row(
    mut next: NonNull<u8>,
    size: usize,
    places: &mut [MaybeUninit<Block>],
) {
    let mut list = |place: &mut MaybeUninit<Block>| {
        place.write(Block::new(next));
        // SAFETY: this is the end of a block of the span.
        next = unsafe { next.add(size) };
    };
    let (rest, groups) = places.as_rchunks_mut::<GROUP>();
    groups.iter_mut().rev().for_each(|group| group.iter_mut().rev().for_each(&mut list));
    rest.iter_mut().rev().for_each(list);
}

/// Finds whole groups of leading `others` that go on from a block, upwards or downwards, within the
/// `range` of up to 64 in which it has that index. Returns a bit for each, and how many there are.
#[inline(always)]
pub(super) fn row_after(
    (block, index): (Block, usize),
    range: BlockRange,
    others: &[Block],
) -> Option<(u64, usize)> {
    let step = others.first()?.address().wrapping_sub(block.address());
    let is_upwards = step == range.block_size();
    if !is_upwards && step.wrapping_neg() != range.block_size() {
        return None;
    }
    let most = if is_upwards { range.count() - 1 - index } else { index };
    let mut expected = block.address();
    let mut difference = |block: &Block| {
        expected = expected.wrapping_add(step);
        expected ^ block.address()
    };
    let goes_on =
        |group: &&[Block; GROUP]| group.iter().fold(0, |any, block| any | difference(block)) == 0;
    let len = others.as_chunks().0.iter().take(most / GROUP).take_while(goes_on).count() * GROUP;
    let lowest = if is_upwards { index + 1 } else { index - len };
    Some((((1u64 << len) - 1).unbounded_shl(lowest as u32), len))
}
