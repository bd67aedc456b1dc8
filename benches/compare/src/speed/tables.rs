//! The tables of time and of peak RSS: a row per workload, and a mean per group.

use super::results::{Metric, Results, mean_ratio};
use crate::table::{ABSENT, Table};

pub fn render(results: &Results) -> String {
    let mut text = String::new();
    let baseline = results.name(results.baseline);
    for (metric, unit) in [(Metric::Time, "ms"), (Metric::PeakRss, "MiB")] {
        let (name, table) = (metric.name(), table(results, metric));
        text += &format!(
            "\n{name} in {unit} (and relative to {baseline}); lower is better.\n\n{table}"
        );
    }
    if results.rows.iter().flat_map(|row| &row.medians).any(Option::is_none) {
        text += "\n† Over only the workloads that it ran.\n";
    }
    text
}

fn table(results: &Results, metric: Metric) -> Table {
    let contenders = || 0..results.contenders.len();
    let mut table = Table::new("workload", contenders().map(|index| results.name(index)));
    for (group, rows) in results.groups() {
        for row in rows {
            let cell = |index| match (
                row.value(metric, index),
                row.ratio(metric, index, results.baseline),
            ) {
                (Some(value), Some(ratio)) => format!("{value:.1} ({ratio:.2})"),
                _ => ABSENT.to_owned(),
            };
            table.push(&row.workload, contenders().map(cell));
        }
        let mean = |index| match mean_ratio(rows, metric, index, results.baseline) {
            Some(mean) if rows.iter().all(|row| row.medians[index].is_some()) => {
                format!("**{mean:.2}**")
            }
            Some(mean) => format!("{mean:.2}†"),
            None => ABSENT.to_owned(),
        };
        table.push(&format!("**{group}**, geometric mean"), contenders().map(mean));
    }
    table
}
