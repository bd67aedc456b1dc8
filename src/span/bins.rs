//! Vacant runs by length, for a good fit in constant time.

use core::cell::Cell;

use super::list::List;
use super::run::Run;

const BINS: usize = 128;
/// Lengths below twice this have a bin each. Above that, a doubling has so many.
const STEPS: usize = 8;
/// How many runs of the request's own bin are tried. Any run of a higher bin fits.
const TRIES: usize = 16;

/// Invariant: `occupied` has a bit for each list that is not empty, and `slices` is their total.
pub(super) struct Bins {
    lists: [List; BINS],
    occupied: [Cell<u64>; 2],
    slices: Cell<usize>,
}

#[inline]
fn bin_of(slices: usize) -> usize {
    let shift = (slices | STEPS).ilog2() - STEPS.ilog2();
    (shift as usize * STEPS + (slices >> shift)).min(BINS - 1)
}

impl Bins {
    pub(super) const fn new() -> Self {
        Self {
            lists: [const { List::new() }; BINS],
            occupied: [const { Cell::new(0) }; 2],
            slices: Cell::new(0),
        }
    }

    #[inline]
    pub(super) fn slices(&self) -> usize {
        self.slices.get()
    }

    /// It is stored in halves, which are quicker to change.
    #[inline]
    fn occupied(&self) -> u128 {
        u128::from(self.occupied[1].get()) << 64 | u128::from(self.occupied[0].get())
    }

    #[inline]
    pub(super) fn insert(&self, run: Run) {
        let bin = bin_of(run.slices());
        self.lists[bin].push_front(run);
        self.occupied[bin / 64].update(|bits| bits | 1 << (bin % 64));
        self.slices.update(|total| total + run.slices());
    }

    /// The run must be here, and as long as when it came.
    #[inline]
    pub(super) fn remove(&self, run: Run) {
        let bin = bin_of(run.slices());
        self.lists[bin].remove(run);
        if self.lists[bin].first().is_none() {
            self.occupied[bin / 64].update(|bits| bits & !(1 << (bin % 64)));
        }
        self.slices.update(|total| total - run.slices());
    }

    #[inline]
    pub(super) fn fit(&self, slices: usize) -> Option<Run> {
        let bin = bin_of(slices);
        self.lists[bin].iter().take(TRIES).find(|run| run.slices() >= slices).or_else(|| {
            let higher = self.occupied() & (u128::MAX - 1) << bin;
            self.lists.get(higher.trailing_zeros() as usize)?.first()
        })
    }

    /// A run of the highest bin.
    #[cfg(feature = "std")]
    #[inline]
    pub(super) fn long_run(&self) -> Option<Run> {
        self.lists.get(self.occupied().checked_ilog2()? as usize)?.first()
    }

    /// Every run, from the highest bin down.
    #[cfg(feature = "std")]
    #[inline]
    pub(super) fn longest_first(&self) -> impl Iterator<Item = Run> {
        let mut left = self.occupied();
        let next_list = move || {
            let bin = left.checked_ilog2()?;
            left ^= 1 << bin;
            self.lists.get(bin as usize)
        };
        core::iter::from_fn(next_list).flat_map(List::iter)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bins_rise_with_length_and_short_runs_have_their_own() {
        assert!((1..2 * STEPS).all(|slices| bin_of(slices) == slices));
        assert!(
            (1..1 << 20).all(|slices| (0..=1).contains(&(bin_of(slices + 1) - bin_of(slices))))
        );
    }
}
