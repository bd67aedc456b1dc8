//! The tables of time and of peak RSS, with a row for each workload.

use std::slice;

use crate::results::Metric::{PeakRss, Time};
use crate::results::{Results, Row, ratio};
use crate::table::{ABSENT, Table};

pub fn render(results: &Results) -> String {
    let time = table(results, |row, contender| {
        if contender == results.baseline {
            return Some(format!("{:.0} ms", row.median(Time, contender)?));
        }
        Some(ratio(slice::from_ref(row), Time, contender, results.baseline)?.with_margin())
    });
    let rss =
        table(results, |row, contender| Some(format!("{:.1}", row.median(PeakRss, contender)?)));
    let baseline = results.name(results.baseline);
    format!("\nTime relative to {baseline}.\n\n{time}\nPeak RSS in MiB.\n\n{rss}")
}

fn table(results: &Results, cell: impl Fn(&Row, usize) -> Option<String>) -> Table {
    let contenders = || 0..results.contenders.len();
    let mut table = Table::new("workload", contenders().map(|index| results.name(index)));
    for (group, rows) in results.groups() {
        table.push_heading(group);
        for row in rows {
            let cell = |index| cell(row, index).unwrap_or(ABSENT.to_owned());
            table.push(&row.workload, contenders().map(cell));
        }
    }
    table
}
