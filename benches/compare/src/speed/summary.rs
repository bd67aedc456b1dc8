//! The headline tables: for each group, every contender's geometric means.

use crate::contender::Role;
use crate::results::Metric::{PeakRss, Time};
use crate::results::{Metric, Results, Row, ratio};
use crate::table::{ABSENT, Table};

pub fn render(results: &Results) -> String {
    let mut text = String::new();
    for (group, rows) in results.groups() {
        let best_peer = results.best_peer(rows);
        let note = best_peer
            .map_or(String::new(), |peer| format!(" The best peer is {}.", results.name(peer)));
        let table = table(results, rows, &columns(results, best_peer));
        text += &format!("\n**{group}**, by geometric mean.{note}\n\n{table}");
    }
    text
}

/// What each column measures, and against whom. A column appears only if that contender ran.
fn columns(results: &Results, best_peer: Option<usize>) -> Vec<(Metric, usize)> {
    // Plain blockpool is among these to show what another build of it gains or costs.
    let several_builds = results.with_role(Role::Subject).count() > 1;
    let wanted = [
        (Time, best_peer),
        (Time, Some(results.baseline)),
        (Time, results.find("blockpool").filter(|_| several_builds)),
        (PeakRss, Some(results.baseline)),
        (PeakRss, results.find("system")),
    ];
    let mut columns = Vec::new();
    for column in wanted.into_iter().filter_map(|(metric, against)| Some((metric, against?))) {
        if !columns.contains(&column) {
            columns.push(column);
        }
    }
    columns
}

fn table(results: &Results, rows: &[Row], columns: &[(Metric, usize)]) -> Table {
    let heading = |&(metric, against): &(Metric, usize)| {
        format!("{} / {}", metric.name(), results.name(against))
    };
    let mut table = Table::new("allocator", columns.iter().map(heading));
    let roles = [Role::Subject, Role::Peer, Role::Floor];
    for contender in roles.into_iter().flat_map(|role| results.with_role(role)) {
        let cell = |&(metric, against): &_| match ratio(rows, metric, contender, against) {
            None => ABSENT.to_owned(),
            Some(_) if contender == against => "1".to_owned(),
            Some(ratio) => ratio.to_string(),
        };
        let ran_all = rows.iter().all(|row| row.median(Time, contender).is_some());
        let mark = if ran_all { "" } else { ", on those it ran" };
        table.push(&format!("{}{mark}", results.name(contender)), columns.iter().map(cell));
    }
    table
}
