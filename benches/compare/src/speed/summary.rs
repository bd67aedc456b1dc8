//! The headline ratios of each build of blockpool. A line appears only if its contenders ran.

use super::results::Metric::{PeakRss, Time};
use super::results::{Results, Row, geometric_mean, mean_ratio};
use crate::contender::Role;

pub fn render(results: &Results) -> String {
    let mut text = String::new();
    for subject in results.with_role(Role::Subject) {
        let mut lines = Vec::new();
        for (group, rows) in results.groups() {
            let mut times = against_named(results, rows, subject);
            times.extend(against_best_peer(results, rows, subject));
            times.extend(against_best_on_each(results, rows, subject));
            if !times.is_empty() {
                lines.push(format!("Time, {group}: {}", times.join("; ")));
            }
        }
        lines.extend(worst_workload(results, subject));
        lines.extend(application_rss(results, subject));
        if !lines.is_empty() {
            let name = results.name(subject);
            text += &format!("\n**{name}**, by geometric mean:\n\n- {}.\n", lines.join(".\n- "));
        }
    }
    text
}

/// Plain blockpool is among these to show what another build of it gains or costs.
fn against_named(results: &Results, rows: &[Row], subject: usize) -> Vec<String> {
    let phrase = |name| {
        let other = results.find(name).filter(|&other| other != subject)?;
        Some(format!("{:.3} of {name}", mean_ratio(rows, Time, subject, other)?))
    };
    ["blockpool", "system", "mimalloc"].into_iter().filter_map(phrase).collect()
}

/// The peer with the best mean is the one against which the subject looks worst.
fn against_best_peer(results: &Results, rows: &[Row], subject: usize) -> Option<String> {
    let (peer, ratio) = results
        .with_role(Role::Peer)
        .filter_map(|peer| Some((peer, mean_ratio(rows, Time, subject, peer)?)))
        .max_by(|a, b| a.1.total_cmp(&b.1))?;
    Some(format!("{ratio:.3} of the best peer ({})", results.name(peer)))
}

fn against_best_on_each(results: &Results, rows: &[Row], subject: usize) -> Option<String> {
    let against_best = |row: &Row| {
        let peers = results.with_role(Role::Peer);
        peers.filter_map(|peer| row.ratio(Time, subject, peer)).reduce(f64::max)
    };
    let ratio = geometric_mean(rows.iter().filter_map(against_best))?;
    Some(format!("{ratio:.3} of each workload's best peer"))
}

fn worst_workload(results: &Results, subject: usize) -> Option<String> {
    let mimalloc = results.find("mimalloc")?;
    let (workload, ratio) = results
        .rows
        .iter()
        .filter_map(|row| Some((&row.workload, row.ratio(Time, subject, mimalloc)?)))
        .max_by(|a, b| a.1.total_cmp(&b.1))?;
    Some(format!("Time, worst workload: {ratio:.3} of mimalloc ({workload})"))
}

fn application_rss(results: &Results, subject: usize) -> Option<String> {
    let (group, rows) = results.groups().find(|(group, _)| *group == "applications")?;
    let ratio = mean_ratio(rows, PeakRss, subject, results.find("system")?)?;
    Some(format!("Peak RSS, {group}: {ratio:.3} of system"))
}
