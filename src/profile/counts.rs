//! The figures of a profile.

use core::ops::{Add, Neg};

use crate::sample::Odds;

/// Which blocks a figure counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Measure {
    /// Those that had not been freed when the profile was taken.
    Live,
    /// All since profiling started. A reallocation counts as a new block of the new size.
    Allocated,
    /// Those that were live when the live bytes of the whole program were at their highest.
    AtPeak,
}

impl Measure {
    pub(super) fn label(self) -> &'static str {
        match self {
            Self::Live => "live",
            Self::Allocated => "allocated",
            Self::AtPeak => "at peak",
        }
    }
}

/// An estimated amount of memory. In the difference of two profiles it can be negative.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Amount {
    /// The bytes that were asked for, before any rounding to a size class.
    pub bytes: i64,
    /// The number of blocks.
    pub blocks: i64,
}

/// What samples stand for. It is kept in integers, so that a free undoes its allocation exactly.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Weight {
    pub(super) bytes: i64,
    /// A sample near the interval's size stands for between one block and two.
    milliblocks: i64,
}

impl Weight {
    pub(super) fn of_sample(size: usize, odds: Odds) -> Self {
        let blocks = 1.0 / odds.of_a_pick_among(size);
        let bytes = (size as f64 * blocks).round() as i64;
        Self { bytes, milliblocks: (blocks * 1000.0).round() as i64 }
    }

    pub(super) fn blocks(self) -> f64 {
        self.milliblocks as f64 / 1000.0
    }

    pub(super) fn amount(self) -> Amount {
        Amount { bytes: self.bytes, blocks: self.blocks().round() as i64 }
    }
}

impl Add for Weight {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            bytes: self.bytes.wrapping_add(other.bytes),
            milliblocks: self.milliblocks.wrapping_add(other.milliblocks),
        }
    }
}

impl Neg for Weight {
    type Output = Self;

    fn neg(self) -> Self {
        Self { bytes: self.bytes.wrapping_neg(), milliblocks: self.milliblocks.wrapping_neg() }
    }
}

/// The figures of one call stack.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Counts {
    pub(super) live: Weight,
    pub(super) allocated: Weight,
    pub(super) at_peak: Weight,
    /// What was live at this stack's own peak. For a sum of stacks, it is a lower bound.
    pub(super) most: Weight,
    /// The sum of its blocks' lifetimes, in microseconds.
    pub(super) lifetimes: f64,
}

impl Counts {
    pub(super) fn get(&self, measure: Measure) -> Amount {
        match measure {
            Measure::Live => self.live.amount(),
            Measure::Allocated => self.allocated.amount(),
            Measure::AtPeak => self.at_peak.amount(),
        }
    }

    /// Whether there is nothing to show, as for a stack that two profiles agree on.
    pub(super) fn is_empty(&self) -> bool {
        [self.live, self.allocated, self.at_peak] == [Weight::default(); 3]
    }
}

impl Add for Counts {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        let (live, at_peak) = (self.live + other.live, self.at_peak + other.at_peak);
        let highs = [self.most, other.most, live, at_peak];
        Self {
            live,
            allocated: self.allocated + other.allocated,
            at_peak,
            most: highs.into_iter().max_by_key(|high| high.bytes).unwrap_or_default(),
            lifetimes: self.lifetimes + other.lifetimes,
        }
    }
}

impl Neg for Counts {
    type Output = Self;

    fn neg(self) -> Self {
        Self {
            live: -self.live,
            allocated: -self.allocated,
            at_peak: -self.at_peak,
            most: -self.most,
            lifetimes: -self.lifetimes,
        }
    }
}
