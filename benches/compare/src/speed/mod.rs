//! The `speed` subcommand: time and peak RSS of every workload on every contender.

mod chart;
mod results;
mod summary;
mod tables;

use crate::Result;
use crate::contender::{Contender, Role};
use crate::measure::{MIB, Readings, median, run_round};
use crate::options::Options;
use results::{Medians, Results, Row};

struct Workload {
    name: String,
    group: String,
    /// Memory moves between threads, which the floor cannot cope with.
    migrating: bool,
    /// One entry per contender.
    runs: Vec<Vec<Readings>>,
}

pub fn run(contenders: &[Contender], options: &Options) -> Result<String> {
    let rounds = options.rounds.unwrap_or(5);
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
            run_round(round, &["run", &workload.name, &threads], able)?;
            workload.check_checksums(contenders)
        });
        eprintln!();
        outcome?;
    }

    let rows = workloads.into_iter().map(Workload::into_row).collect::<Result<_>>()?;
    let results = Results::new(contenders, rows);
    let settings =
        format!("Profile: {}. Threads: {threads}. Rounds: {rounds} (medians).", options.profile());
    if let Some(directory) = &options.out {
        chart::draw(&results, &settings, &directory.join("speed.svg"))?;
    }
    Ok(format!("{settings}\n{}{}", tables::render(&results), summary::render(&results)))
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
        let medians = |runs: &Vec<Readings>| {
            if runs.is_empty() {
                return Ok(None);
            }
            Ok(Some(Medians {
                milliseconds: median(runs, |readings| readings.number("seconds"))? * 1e3,
                peak_mebibytes: median(runs, |readings| readings.number("peak_rss"))? / MIB,
            }))
        };
        let medians = self.runs.iter().map(medians).collect::<Result<_>>()?;
        Ok(Row { workload: self.name, group: self.group, medians })
    }
}
