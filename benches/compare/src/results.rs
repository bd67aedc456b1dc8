//! The runs of a finished comparison, and the ratios between them.
//! Contenders are referred to by their index in [`Results::contenders`].

use crate::Result;
use crate::contender::{Contender, Role};
use crate::measure::median;
use crate::options::Options;
use crate::ratio::Ratio;

#[derive(Clone, Copy, PartialEq)]
pub enum Metric {
    Time,
    PeakRss,
}

impl Metric {
    pub const ALL: [Self; 2] = [Self::Time, Self::PeakRss];

    pub fn name(self) -> &'static str {
        match self {
            Self::Time => "Time",
            Self::PeakRss => "Peak RSS",
        }
    }
}

pub struct Run {
    pub milliseconds: f64,
    pub peak_mebibytes: f64,
}

pub struct Row {
    pub workload: String,
    pub group: String,
    /// For each contender, its run in each round; none if it sat the workload out.
    pub runs: Vec<Vec<Run>>,
}

impl Row {
    pub fn median(&self, metric: Metric, contender: usize) -> Option<f64> {
        Some(median(self.values(metric, contender)?.collect()))
    }

    fn values(&self, metric: Metric, contender: usize) -> Option<impl Iterator<Item = f64>> {
        let value = move |run: &Run| match metric {
            Metric::Time => run.milliseconds,
            Metric::PeakRss => run.peak_mebibytes,
        };
        let runs = &self.runs[contender];
        (!runs.is_empty()).then(|| runs.iter().map(value))
    }
}

pub struct Results<'a> {
    pub contenders: &'a [Contender],
    pub rows: Vec<Row>,
    /// The contender that each workload's time is relative to.
    pub baseline: usize,
}

impl Results<'_> {
    pub fn find(&self, name: &str) -> Option<usize> {
        self.contenders.iter().position(|contender| contender.name == name)
    }

    pub fn name(&self, contender: usize) -> &str {
        &self.contenders[contender].name
    }

    pub fn with_role(&self, role: Role) -> impl Iterator<Item = usize> {
        (0..self.contenders.len()).filter(move |&index| self.contenders[index].role == role)
    }

    /// The peer whose time over these rows is the shortest, by geometric mean.
    pub fn best_peer(&self, rows: &[Row]) -> Option<usize> {
        let time = |peer| Some((peer, ratio(rows, Metric::Time, peer, self.baseline)?.value));
        let best = self.with_role(Role::Peer).filter_map(time).min_by(|a, b| a.1.total_cmp(&b.1));
        best.map(|(peer, _)| peer)
    }

    /// Each group's name and rows.
    pub fn groups(&self) -> impl Iterator<Item = (&str, &[Row])> {
        self.rows.chunk_by(|a, b| a.group == b.group).map(|rows| (rows[0].group.as_str(), rows))
    }
}

/// The contender that the options ask for, or else mimalloc, or else the first.
pub fn baseline(contenders: &[Contender], options: &Options) -> Result<usize> {
    let find = |name: &str| {
        contenders.iter().position(|other| other.name == name && other.role != Role::Floor)
    };
    match &options.baseline {
        Some(name) => {
            Ok(find(name)
                .ok_or(format!("--baseline: {name:?} does not run every workload here"))?)
        }
        None => Ok(find("mimalloc").unwrap_or(0)),
    }
}

/// Compares the runs of the same round, over the rows that both contenders ran.
pub fn ratio(rows: &[Row], metric: Metric, contender: usize, against: usize) -> Option<Ratio> {
    let by_round = |row: &Row| {
        let pairs = row.values(metric, contender)?.zip(row.values(metric, against)?);
        Some(pairs.map(|(own, other)| own / other).collect())
    };
    Ratio::estimate(&Vec::from_iter(rows.iter().filter_map(by_round)))
}
