//! A ratio between two contenders, estimated from paired runs, with its uncertainty.

use std::fmt;

use crate::measure::median;

/// With fewer rounds, even the range of all of them would miss the true median too often.
pub const FEWEST_ROUNDS_FOR_INTERVAL: usize = 6;
const RESAMPLES: usize = 2000;
/// The share of resamples that a 95% interval leaves out on each side.
const TAIL: f64 = 0.025;

#[derive(Clone, Copy)]
pub struct Ratio {
    pub value: f64,
    /// The ends of the 95% confidence interval.
    pub interval: Option<(f64, f64)>,
}

impl Ratio {
    /// Takes, for each workload, the ratio in each round. The estimate is the geometric mean of
    /// the workloads' medians. The interval is a bootstrap that draws whole rounds, so that a
    /// disturbance which spans several workloads counts as one.
    pub fn estimate(workloads: &[Vec<f64>]) -> Option<Self> {
        let rounds = workloads.first()?.len();
        let over = |drawn: &[usize]| {
            let log_median =
                |ratios: &Vec<f64>| median(drawn.iter().map(|&round| ratios[round].ln()).collect());
            f64::exp(workloads.iter().map(log_median).sum::<f64>() / workloads.len() as f64)
        };
        let interval = (rounds >= FEWEST_ROUNDS_FOR_INTERVAL).then(|| {
            // A fixed seed gives a ratio the same interval in every table and in the chart.
            let mut random = fastrand::Rng::with_seed(0);
            let resample = |_| over(&Vec::from_iter((0..rounds).map(|_| random.usize(..rounds))));
            let mut estimates: Vec<f64> = (0..RESAMPLES).map(resample).collect();
            estimates.sort_by(f64::total_cmp);
            let left_out = (RESAMPLES as f64 * TAIL) as usize;
            (estimates[left_out], estimates[RESAMPLES - 1 - left_out])
        });
        Some(Self { value: over(&Vec::from_iter(0..rounds)), interval })
    }

    /// A short form for wide tables, with the distance to the farther end of the interval.
    pub fn with_margin(&self) -> String {
        let Self { value, interval } = self;
        match interval {
            Some((low, high)) => format!("{value:.2} ±{:.2}", f64::max(value - low, high - value)),
            None => format!("{value:.2}"),
        }
    }
}

impl fmt::Display for Ratio {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.3}", self.value)?;
        self.interval.map_or(Ok(()), |(low, high)| write!(f, " ({low:.2}–{high:.2})"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_estimate_is_the_geometric_mean_of_medians() {
        let ratio = Ratio::estimate(&[vec![2.0, 90.0, 1.0], vec![8.0, 7.0, 9.0]]).unwrap();
        assert_eq!(ratio.to_string(), "4.000");
    }

    #[test]
    fn intervals_hold_the_true_ratio_about_95_times_in_100() {
        let mut random = fastrand::Rng::with_seed(1);
        // Most runs are disturbed a little, and a few a lot.
        let mut run = || 1.0 + random.f64() * if random.u8(..10) == 0 { 1.0 } else { 0.1 };
        for (workloads, rounds) in [(1, FEWEST_ROUNDS_FOR_INTERVAL), (1, 15), (7, 9)] {
            let holds = |_: &usize| {
                let ratios = |_| (0..rounds).map(|_| 0.8 * run() / run()).collect();
                let ratio = Ratio::estimate(&Vec::from_iter((0..workloads).map(ratios))).unwrap();
                let (low, high) = ratio.interval.unwrap();
                (low..=high).contains(&0.8)
            };
            let held = (0..400).filter(holds).count();
            assert!((360..400).contains(&held), "{held} of 400, with {workloads} by {rounds}");
        }
    }
}
