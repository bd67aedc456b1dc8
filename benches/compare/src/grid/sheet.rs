//! One contender's ratios to the baseline in one metric, by layout and pattern.

use std::{fmt, slice};

use crate::ratio::Ratio;
use crate::results::{Metric, Results, Row, ratio};
use crate::table::{ABSENT, Table};

/// A ratio above this is called out.
pub const CLIFF: f64 = 1.5;

/// In `results`, a row's workload is its pattern, and its group is its layout.
pub struct Sheet<'a> {
    pub results: &'a Results<'a>,
    pub contender: usize,
    pub metric: Metric,
}

impl Sheet<'_> {
    pub fn title(&self) -> String {
        let [own, baseline] =
            [self.contender, self.results.baseline].map(|index| self.results.name(index));
        format!("{}: {own} / {baseline}", self.metric.name())
    }

    pub fn patterns(&self) -> Vec<&str> {
        let mut patterns = Vec::new();
        for row in &self.results.rows {
            if !patterns.contains(&row.workload.as_str()) {
                patterns.push(&row.workload);
            }
        }
        patterns
    }

    /// Each layout, and its ratio for each of [`Self::patterns`] that was run on it.
    pub fn lines(&self) -> impl Iterator<Item = (&str, Vec<Option<f64>>)> {
        self.results.groups().map(|(layout, rows)| {
            let cell = |pattern| self.cell(rows.iter().find(|row| row.workload == pattern)?);
            (layout, self.patterns().into_iter().map(cell).collect())
        })
    }

    fn cell(&self, row: &Row) -> Option<f64> {
        Some(self.mean(slice::from_ref(row))?.value)
    }

    pub fn mean(&self, rows: &[Row]) -> Option<Ratio> {
        ratio(rows, self.metric, self.contender, self.results.baseline)
    }

    /// The worst comes first.
    fn cliffs(&self) -> Vec<String> {
        let cells = self.results.rows.iter().filter_map(|row| Some((row, self.cell(row)?)));
        let mut cliffs = Vec::from_iter(cells.filter(|&(_, ratio)| ratio > CLIFF));
        cliffs.sort_by(|a, b| b.1.total_cmp(&a.1));
        let describe =
            |(row, ratio): (&Row, _)| format!("{}:{} {}", row.workload, row.group, figure(ratio));
        cliffs.into_iter().map(describe).collect()
    }
}

pub fn figure(ratio: f64) -> String {
    if ratio < 10.0 { format!("{ratio:.2}") } else { format!("{ratio:.0}") }
}

impl fmt::Display for Sheet<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut table = Table::new("layout", self.patterns());
        let text = |cell| match cell {
            Some(ratio) if ratio > CLIFF => format!("**{}**", figure(ratio)),
            Some(ratio) => figure(ratio),
            None => ABSENT.to_owned(),
        };
        self.lines().for_each(|(layout, cells)| table.push(layout, cells.into_iter().map(text)));
        writeln!(f, "\n**{}**\n\n{table}", self.title())?;
        if let Some(mean) = self.mean(&self.results.rows) {
            writeln!(f, "Geometric mean: {mean}.")?;
        }
        let cliffs = self.cliffs();
        write!(f, "Cells over {CLIFF}: {} of {}.", cliffs.len(), self.results.rows.len())?;
        if cliffs.is_empty() { writeln!(f) } else { writeln!(f, " {}.", cliffs.join(", ")) }
    }
}
