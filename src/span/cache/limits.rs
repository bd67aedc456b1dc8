//! How much a cache may hold.

use crate::block::SizeClass;

/// A full list holds about this much.
const BATCH_BYTES: usize = 32 << 10;
/// The fewest blocks in a full list of a small class.
const LEAST_BATCH: usize = 16;
/// A class's first refill is this small, for threads that never need more.
pub(super) const FIRST_REFILL_BYTES: usize = 512;
pub(super) const MOST_CREDIT: usize = 256;
/// A class that flushes blocks only to fetch them again doubles its lists, this many times at most.
pub(super) const MOST_DOUBLINGS: u8 = 4;
/// What all doublings together may add.
pub(super) const DOUBLED_BYTES: usize = 4 << 20;
/// The large classes share one budget, since few of them are in use at once.
pub(super) const LARGE_BYTES: usize = 8 << 20;
pub(super) const LARGE_BLOCKS_PER_CLASS: usize = 64;
/// After this many scattered flushes in a row, a class keeps one short list and no spare:
/// the program is freeing in random order, so each cached block may be all that pins a span.
pub(super) const SCATTERED_FLUSHES: u8 = 4;
pub(super) const SCATTERED_BATCH: usize = 64;
/// Cached blocks are given up to spare the footprint only so often. A program that needs it more
/// often has a working set that does not fit, and would miss the cache every time.
pub(super) const MOST_RESCUES: u16 = 1024;

/// How many blocks make a full list, and the largest refill.
#[inline]
pub(super) fn batch(class: SizeClass) -> usize {
    const BATCHES: &[u16; SizeClass::COUNT] = &{
        let mut batches = [0; SizeClass::COUNT];
        let mut index = 0;
        while let Some(class) = SizeClass::from_byte(index) {
            let least = if class.is_small() { LEAST_BATCH } else { 1 };
            let blocks = BATCH_BYTES / class.size();
            batches[index as usize] = if blocks < least { least } else { blocks } as u16;
            index += 1;
        }
        batches
    };
    usize::from(*class.entry(BATCHES))
}

/// What the next doubling adds to the class's two lists.
pub(super) fn doubling_bytes(class: SizeClass, doublings: u8) -> usize {
    (2 * batch(class) * class.size()) << doublings
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limits_add_up_to_the_documented_bound() {
        let most_bytes = |class: SizeClass| {
            let list = batch(class) + batch(class).min(MOST_CREDIT);
            class.size() * if class.is_small() { 2 * list } else { batch(class) - 1 }
        };
        assert!(
            SizeClass::all().map(most_bytes).sum::<usize>() + LARGE_BYTES + DOUBLED_BYTES
                <= 20 << 20
        );
    }
}
