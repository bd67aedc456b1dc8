//! The `speed` subcommand: time and peak RSS of every workload on every contender.

mod chart;
mod ratio;
mod results;
mod summary;
mod tables;

use crate::Result;
use crate::contender::{Contender, Role};
use crate::measure::{MIB, Readings, run_round};
use crate::options::Options;
use ratio::FEWEST_ROUNDS_FOR_INTERVAL;
use results::{Results, Row, Run};

struct Workload {
    name: String,
    group: String,
    /// Memory moves between threads, which the floor cannot cope with.
    migrating: bool,
    /// One entry per contender.
    runs: Vec<Vec<Readings>>,
}

pub fn run(contenders: &[Contender], options: &Options) -> Result<String> {
    let rounds = options.rounds.unwrap_or(9);
    let baseline = baseline(contenders, options)?;
    let threads = options.threads.to_string();
    let mut workloads =
        options.select(catalogue(contenders)?, |workload| [&workload.name, &workload.group])?;
    for round in 0..rounds {
        eprint!("round {}/{rounds}:", round + 1);
        let outcome = workloads.iter_mut().try_for_each(|workload| {
            eprint!(" {}", workload.name);
            let runs = contenders.iter().zip(&mut workload.runs);
            let able = runs
                .filter(|(contender, _)| !(workload.migrating && contender.role == Role::Floor));
            run_round(&["run", &workload.name, &threads], able)?;
            workload.check_checksums(contenders)
        });
        eprintln!();
        outcome?;
    }

    let rows = workloads.into_iter().map(Workload::into_row).collect::<Result<_>>()?;
    let results = Results { contenders, rows, baseline };
    let settings = format!("Profile: {}. Threads: {threads}. Rounds: {rounds}.", options.profile());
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

fn baseline(contenders: &[Contender], options: &Options) -> Result<usize> {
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

/// Asks the program itself, so that the workloads are listed in one place.
fn catalogue(contenders: &[Contender]) -> Result<Vec<Workload>> {
    let parse = |line: &str| match line.split(' ').collect::<Vec<_>>()[..] {
        [name, group, migrating] => Ok(Workload {
            name: name.to_owned(),
            group: group.to_owned(),
            migrating: migrating.parse()?,
            runs: vec![Vec::new(); contenders.len()],
        }),
        _ => Err(format!("unexpected line in the list of workloads: {line:?}").into()),
    };
    contenders[0].run(&["list"])?.lines().map(parse).collect()
}

impl Workload {
    fn check_checksums(&self, contenders: &[Contender]) -> Result<()> {
        let mut first = None;
        for (Contender { name, .. }, runs) in contenders.iter().zip(&self.runs) {
            for readings in runs {
                let checksum = readings.text("checksum")?;
                let (first_name, expected) = *first.get_or_insert((name, checksum));
                if checksum != expected {
                    let workload = &self.name;
                    return Err(format!(
                        "checksums of {workload} differ: {expected} on {first_name}, {checksum} on {name}"
                    )
                    .into());
                }
            }
        }
        Ok(())
    }

    fn into_row(self) -> Result<Row> {
        let run = |readings: &Readings| {
            Ok(Run {
                milliseconds: readings.number("seconds")? * 1e3,
                peak_mebibytes: readings.number("peak_rss")? / MIB,
            })
        };
        let runs = self.runs.iter().map(|runs| runs.iter().map(run).collect());
        Ok(Row { workload: self.name, group: self.group, runs: runs.collect::<Result<_>>()? })
    }
}
