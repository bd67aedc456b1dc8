//! The growth rule: each new chunk multiplies the total by a factor.

/// Sizes may be in bytes or in blocks, so long as they all agree.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Growth {
    pub(crate) first: usize,
    /// At least 1, which means no growth.
    pub(crate) factor: usize,
    pub(crate) largest: usize,
}

impl Growth {
    /// The size of the chunk to add to `total`. Saturates instead of overflowing.
    pub(crate) fn next(self, total: usize) -> usize {
        let size = if total == 0 { self.first } else { total.saturating_mul(self.factor - 1) };
        size.min(self.largest)
    }

    /// The sizes to try in turn while they are refused: `next`, halved down to `least`.
    pub(crate) fn candidates(self, total: usize, least: usize) -> impl Iterator<Item = usize> {
        let first = self.next(total).max(least);
        core::iter::successors(Some(first), move |&size| {
            (size > least).then(|| (size / 2).max(least))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GROWTH: Growth = Growth { first: 16, factor: 3, largest: 100 };

    #[test]
    fn chunks_multiply_the_total_up_to_the_cap() {
        assert_eq!([0, 16, 48, 144, usize::MAX].map(|n| GROWTH.next(n)), [16, 32, 96, 100, 100]);
    }

    #[test]
    fn refusals_back_off_to_the_least_size_that_serves() {
        assert!(GROWTH.candidates(48, 20).eq([96, 48, 24, 20]));
        assert!(GROWTH.candidates(0, 500).eq([500]));
    }
}
