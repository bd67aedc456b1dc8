//! The command line, as described in `help.txt`.

use std::ops::RangeInclusive;
use std::path::PathBuf;

use lexopt::prelude::*;

use crate::Result;

#[derive(Clone, Copy)]
pub enum Subcommand {
    Speed,
    Grid,
    Memory,
    Soak,
    Instructions,
    Locks,
}

pub struct Options {
    pub subcommand: Subcommand,
    /// Names of workloads or groups; empty for all.
    workloads: Vec<String>,
    /// Names of allocators or sets of them; empty for the default set.
    pub allocators: Vec<String>,
    pub prebuilt: Vec<(String, PathBuf)>,
    pub baseline: Option<String>,
    pub rounds: Option<usize>,
    pub threads: usize,
    pub soak_seconds: usize,
    pub lto: bool,
    pub in_turns: bool,
    pub out: Option<PathBuf>,
}

impl Options {
    pub fn from_command_line() -> Result<Self> {
        let mut options = Self {
            subcommand: Subcommand::Speed,
            workloads: Vec::new(),
            allocators: Vec::new(),
            prebuilt: Vec::new(),
            baseline: None,
            rounds: None,
            threads: 2,
            soak_seconds: 60,
            lto: false,
            in_turns: false,
            out: None,
        };
        let mut parser = lexopt::Parser::from_env();
        while let Some(argument) = parser.next()? {
            match argument {
                Value(name) if name == "speed" => options.subcommand = Subcommand::Speed,
                Value(name) if name == "grid" => options.subcommand = Subcommand::Grid,
                Value(name) if name == "memory" => options.subcommand = Subcommand::Memory,
                Value(name) if name == "soak" => options.subcommand = Subcommand::Soak,
                Value(name) if name == "locks" => options.subcommand = Subcommand::Locks,
                Value(name) if name == "instructions" => {
                    options.subcommand = Subcommand::Instructions
                }
                Short('w') | Long("workloads") => options.workloads.extend(list(&mut parser)?),
                Short('a') | Long("allocators") => options.allocators.extend(list(&mut parser)?),
                Short('b') | Long("baseline") => options.baseline = Some(parser.value()?.string()?),
                Short('r') | Long("rounds") => {
                    options.rounds = Some(number(&mut parser, "--rounds", 1..=1000)?)
                }
                Short('t') | Long("threads") => {
                    options.threads = number(&mut parser, "--threads", 1..=1000)?
                }
                Long("seconds") => {
                    options.soak_seconds = number(&mut parser, "--seconds", 1..=600)?
                }
                Long("with") => {
                    let value = parser.value()?.string()?;
                    let (name, path) = value.split_once('=').ok_or("--with takes NAME=PATH")?;
                    options.prebuilt.push((name.to_owned(), path.into()));
                }
                Long("turns") => options.in_turns = true,
                Long("lto") => options.lto = true,
                Long("out") => options.out = Some(parser.value()?.into()),
                Short('h') | Long("help") => {
                    print!("{}", include_str!("help.txt"));
                    std::process::exit(0);
                }
                _ => return Err(format!("{}; see --help", argument.unexpected()).into()),
            }
        }
        Ok(options)
    }

    pub fn names_workloads(&self) -> bool {
        !self.workloads.is_empty()
    }

    /// Keeps the items that `--workloads` asks for, by any of their names.
    pub fn select<T, const N: usize>(
        &self,
        mut items: Vec<T>,
        names: impl Fn(&T) -> [&str; N],
    ) -> Result<Vec<T>> {
        let matches = |item: &T, wanted: &str| names(item).contains(&wanted);
        for wanted in &self.workloads {
            if !items.iter().any(|item| matches(item, wanted)) {
                return Err(format!("no workload or group is named {wanted:?}; see --help").into());
            }
        }
        if !self.workloads.is_empty() {
            items.retain(|item| self.workloads.iter().any(|wanted| matches(item, wanted)));
        }
        Ok(items)
    }

    pub fn profile(&self) -> &'static str {
        if self.lto { "lto" } else { "release" }
    }
}

fn list(parser: &mut lexopt::Parser) -> Result<Vec<String>> {
    Ok(parser.value()?.string()?.split(',').map(str::to_owned).collect())
}

fn number(
    parser: &mut lexopt::Parser,
    option: &str,
    range: RangeInclusive<usize>,
) -> Result<usize> {
    let number = parser.value()?.parse().ok().filter(|number| range.contains(number));
    let (low, high) = range.into_inner();
    Ok(number.ok_or(format!("{option} takes a number from {low} to {high}"))?)
}
