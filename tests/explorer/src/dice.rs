//! The draws that the plan and the scheduler share.

use fastrand::Rng;

pub trait Dice {
    fn one_in(&mut self, n: u64) -> bool;

    /// A number from `least` up to but not including `most`. Each doubling is equally likely.
    fn scale(&mut self, least: usize, most: usize) -> usize;

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T;
}

impl Dice for Rng {
    fn one_in(&mut self, n: u64) -> bool {
        self.u64(..n) == 0
    }

    fn scale(&mut self, least: usize, most: usize) -> usize {
        let power = self.u32(least.ilog2()..=(most - 1).ilog2());
        self.usize(least.max(1 << power)..most.min(2 << power))
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.usize(..choices.len())]
    }
}
