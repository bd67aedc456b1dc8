//! The `grid` subcommand: time and peak RSS of every pattern of use on every layout.

mod heat_map;
mod sheet;

use crate::Result;
use crate::contender::{Contender, Role};
use crate::measure::{self, MIB, Readings};
use crate::options::Options;
use crate::results::{self, Metric, Results, Row, Run};
use sheet::Sheet;

pub fn run(contenders: &[Contender], options: &Options) -> Result<String> {
    if contenders.len() < 2 || contenders.iter().any(|other| other.role == Role::Floor) {
        return Err("grid compares two or more allocators, and floor cannot be one".into());
    }
    let rounds = options.rounds.unwrap_or(5);
    let baseline = results::baseline(contenders, options)?;
    let rows = selected(&contenders[0], options)?.into_iter().map(|cell| {
        eprintln!("timing {}", cell.name);
        cell.measure(contenders, rounds)
    });
    let results = Results { contenders, rows: rows.collect::<Result<_>>()?, baseline };

    let compared = (0..contenders.len()).filter(|&contender| contender != baseline);
    let sheets = Vec::from_iter(compared.flat_map(|contender| {
        Metric::ALL.map(|metric| Sheet { results: &results, contender, metric })
    }));
    let settings = format!("Profile: {}. Rounds: {rounds}.", options.profile());
    if let Some(directory) = &options.out {
        heat_map::draw(&sheets, &settings, &directory.join("grid.svg"))?;
    }
    Ok(format!(
        "{settings}\nA cell is the median of its ratios within each round, and lower is better.\n{}",
        String::from_iter(sheets.iter().map(Sheet::to_string))
    ))
}

struct Cell {
    /// `pattern:layout`.
    name: String,
    pattern: String,
    layout: String,
}

impl Cell {
    /// Every round counts, since each process warms up by itself.
    fn measure(self, contenders: &[Contender], rounds: usize) -> Result<Row> {
        let mut runs = vec![Vec::new(); contenders.len()];
        for _ in 0..rounds {
            let arguments = ["grid", &self.pattern, &self.layout];
            measure::run_round(&arguments, contenders.iter().zip(&mut runs).collect())?;
        }
        let run = |readings: &Readings| {
            Ok(Run {
                milliseconds: readings.number("seconds")? * 1e3 / readings.number("operations")?,
                peak_mebibytes: readings.number("peak_rss")? / MIB,
            })
        };
        let runs = runs.iter().map(|runs| runs.iter().map(run).collect()).collect::<Result<_>>()?;
        Ok(Row { workload: self.pattern, group: self.layout, runs })
    }
}

/// The program itself is asked, so that the cells are listed in one place.
fn selected(contender: &Contender, options: &Options) -> Result<Vec<Cell>> {
    let parse = |line: &str| {
        let (pattern, layout) = line
            .split_once(' ')
            .ok_or(format!("unexpected line in the list of cells: {line:?}"))?;
        let name = format!("{pattern}:{layout}");
        Ok(Cell { name, pattern: pattern.to_owned(), layout: layout.to_owned() })
    };
    let all = contender.run(&["grid"])?.lines().map(parse).collect::<Result<_>>()?;
    options.select(all, |cell| [&cell.name, &cell.pattern, &cell.layout])
}
