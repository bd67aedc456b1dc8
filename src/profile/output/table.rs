//! The largest stacks, as text.

use core::cmp::Reverse;
use std::collections::BTreeMap;
use std::format;
use std::string::{String, ToString};
use std::vec::Vec;

use super::named::Named;
use crate::profile::counts::{Counts, Measure};
use crate::report::Size;

/// Stacks that agree in so many of their innermost lines share a row.
const FRAMES: usize = 5;

const COLUMNS: [Measure; 3] = [Measure::Live, Measure::AtPeak, Measure::Allocated];

pub(super) fn lay_out(named: &Named, most_rows: usize) -> String {
    let title =
        if named.snapshot.is_change { "Change in the heap profile" } else { "Heap profile" };
    let mut lines = Vec::from([match named.snapshot.interval {
        0 => return "No heap profile: profiling has not been started.".into(),
        1 => format!("{title} of every allocation"),
        bytes => format!("{title}, estimated from a sample every {}", size(bytes as i128)),
    }]);
    lines.extend(named.caveat());
    lines.push(COLUMNS.map(|measure| cell(measure.label(), "blocks")).concat());
    lines.push(figures(named.snapshot.total()) + "  total");

    let mut rows = BTreeMap::<Vec<String>, Counts>::new();
    for (stack, counts) in &named.stacks {
        // Without names, the innermost frames are the allocator's.
        let is_named = named.frames[stack[0]].symbol.function.is_some();
        let shown = stack.iter().take(if is_named { FRAMES } else { 3 * FRAMES });
        let row = rows.entry(shown.map(|&at| named.frames[at].to_string()).collect()).or_default();
        *row = *row + *counts;
    }
    let mut rows = Vec::from_iter(rows);
    rows.sort_by_key(|(_, counts)| {
        Reverse((counts.get(named.measure).bytes, counts.allocated.bytes))
    });
    let rest = rows.split_off(most_rows.min(rows.len()));

    for (frames, counts) in rows {
        let figures = figures(counts);
        lines.push(format!("{figures}  {}", frames[0]));
        let indent = figures.len() + 4;
        lines.extend(frames[1..].iter().map(|caller| format!("{:indent$}{caller}", "")));
    }
    if !rest.is_empty() {
        let sum = rest.iter().fold(Counts::default(), |sum, &(_, counts)| sum + counts);
        lines.push(format!("{}  {} more", figures(sum), rest.len()));
    }
    lines.join("\n")
}

fn cell(bytes: &str, blocks: &str) -> String {
    format!("{bytes:>11} {blocks:>8}")
}

fn figures(counts: Counts) -> String {
    let amounts = COLUMNS.map(|measure| counts.get(measure));
    amounts.map(|amount| cell(&size(amount.bytes.into()), &amount.blocks.to_string())).concat()
}

pub(super) fn size(bytes: i128) -> String {
    let magnitude = Size(bytes.unsigned_abs().try_into().unwrap_or(usize::MAX)).to_string();
    format!("{}{}", if bytes < 0 { "-" } else { "" }, magnitude.trim())
}
