//! The `speed` subcommand: time and peak RSS of every workload on every contender.

mod chart;
mod summary;
mod tables;

use crate::catalogue::{self, Workload};
use crate::contender::{Contender, Role};
use crate::measure::{self, MIB, Readings};
use crate::options::Options;
use crate::ratio::FEWEST_ROUNDS_FOR_INTERVAL;
use crate::results::{self, Results, Row, Run};
use crate::{Result, turns};

pub fn run(contenders: &[Contender], options: &Options) -> Result<String> {
    let rounds = options.rounds.unwrap_or(9);
    let baseline = results::baseline(contenders, options)?;
    let threads = options.threads.to_string();
    let run_round = if options.in_turns { turns::run_round } else { measure::run_round };
    let mut rows = Vec::new();
    for workload in catalogue::selected(&contenders[0], options)? {
        eprintln!("timing {}", workload.name);
        let mut runs = vec![Vec::new(); contenders.len()];
        for _ in 0..=rounds {
            let is_able =
                |contender: &Contender| !(workload.migrating && contender.role == Role::Floor);
            let able = contenders.iter().zip(&mut runs).filter(|(contender, _)| is_able(contender));
            run_round(&["run", &workload.name, &threads], able.collect())?;
            check_checksums(&workload.name, contenders, &runs)?;
        }
        rows.push(row(workload, &runs)?);
    }

    let results = Results { contenders, rows, baseline };
    let (profile, turns) = (options.profile(), if options.in_turns { ", in turns" } else { "" });
    let settings = format!("Profile: {profile}. Threads: {threads}. Rounds: {rounds}{turns}.");
    if let Some(directory) = &options.out {
        chart::draw(&results, &settings, &directory.join("speed.svg"))?;
    }
    let uncertainty = if rounds >= FEWEST_ROUNDS_FOR_INTERVAL {
        "Brackets and ± give 95% confidence intervals.".to_owned()
    } else {
        format!("Confidence intervals need {FEWEST_ROUNDS_FOR_INTERVAL} rounds.")
    };
    Ok(format!(
        "{settings}\nA workload's ratio is the median of its ratios within each round, and lower \
         is better.\n{uncertainty}\n{}{}",
        summary::render(&results),
        tables::render(&results)
    ))
}

/// `runs` has an entry for each contender.
fn check_checksums(workload: &str, contenders: &[Contender], runs: &[Vec<Readings>]) -> Result<()> {
    let mut first = None;
    for (Contender { name, .. }, runs) in contenders.iter().zip(runs) {
        for readings in runs {
            let checksum = readings.text("checksum")?;
            let (first_name, expected) = *first.get_or_insert((name, checksum));
            if checksum != expected {
                return Err(format!(
                    "checksums of {workload} differ: {expected} on {first_name}, {checksum} on {name}"
                )
                .into());
            }
        }
    }
    Ok(())
}

/// The first round is left out. It pays for memory that a virtual machine's host has taken back.
fn row(workload: Workload, runs: &[Vec<Readings>]) -> Result<Row> {
    let run = |readings: &Readings| {
        Ok(Run {
            milliseconds: readings.number("seconds")? * 1e3,
            peak_mebibytes: readings.number("peak_rss")? / MIB,
        })
    };
    let runs = runs.iter().map(|runs| runs.iter().skip(1).map(run).collect());
    Ok(Row { workload: workload.name, group: workload.group, runs: runs.collect::<Result<_>>()? })
}
