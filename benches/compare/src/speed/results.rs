//! The medians of a finished comparison, and the ratios between them.
//! Contenders are referred to by their index in [`Results::contenders`].

use crate::contender::{Contender, Role};

#[derive(Clone, Copy)]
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

pub struct Medians {
    pub milliseconds: f64,
    pub peak_mebibytes: f64,
}

pub struct Row {
    pub workload: String,
    pub group: String,
    /// One per contender; `None` where it sat the workload out.
    pub medians: Vec<Option<Medians>>,
}

impl Row {
    pub fn value(&self, metric: Metric, contender: usize) -> Option<f64> {
        self.medians[contender].as_ref().map(|medians| match metric {
            Metric::Time => medians.milliseconds,
            Metric::PeakRss => medians.peak_mebibytes,
        })
    }

    pub fn ratio(&self, metric: Metric, contender: usize, against: usize) -> Option<f64> {
        Some(self.value(metric, contender)? / self.value(metric, against)?)
    }
}

pub struct Results<'a> {
    pub contenders: &'a [Contender],
    pub rows: Vec<Row>,
    /// mimalloc, or the first contender if mimalloc was left out.
    pub baseline: usize,
}

impl<'a> Results<'a> {
    pub fn new(contenders: &'a [Contender], rows: Vec<Row>) -> Self {
        let mut results = Self { contenders, rows, baseline: 0 };
        results.baseline = results.find("mimalloc").unwrap_or(0);
        results
    }

    pub fn find(&self, name: &str) -> Option<usize> {
        self.contenders.iter().position(|contender| contender.name == name)
    }

    pub fn name(&self, contender: usize) -> &str {
        &self.contenders[contender].name
    }

    pub fn with_role(&self, role: Role) -> impl Iterator<Item = usize> {
        (0..self.contenders.len()).filter(move |&index| self.contenders[index].role == role)
    }

    /// Each group's name and rows.
    pub fn groups(&self) -> impl Iterator<Item = (&str, &[Row])> {
        self.rows.chunk_by(|a, b| a.group == b.group).map(|rows| (rows[0].group.as_str(), rows))
    }
}

/// The geometric mean of the ratios, over the rows that both contenders ran.
pub fn mean_ratio(rows: &[Row], metric: Metric, contender: usize, against: usize) -> Option<f64> {
    geometric_mean(rows.iter().filter_map(|row| row.ratio(metric, contender, against)))
}

pub fn geometric_mean(values: impl Iterator<Item = f64>) -> Option<f64> {
    let (count, log_sum) =
        values.fold((0.0, 0.0), |(count, sum), value| (count + 1.0, sum + value.ln()));
    (count > 0.0).then(|| f64::exp(log_sum / count))
}
