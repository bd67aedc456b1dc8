//! Runs short random programs on the real heap, under a seeded scheduler. README.md has the method.

mod baton;
mod blocks;
mod budget;
mod checked;
mod dice;
mod plan;
mod processes;
mod program;
mod scheduler;
mod sites;
mod system;
mod trace;

use std::num::NonZeroUsize;
use std::process::ExitCode;
use std::time::{Duration, Instant, SystemTime};

use lexopt::prelude::*;

use processes::Workers;
use trace::Detail;

/// How many seeds, from zero up, are run by default.
const FIXED_SEEDS: u64 = 15_000;

const USAGE: &str = "\
With no arguments, the explorer runs the fixed seeds.
  --minutes N     Run fresh seeds for this long.
  --first SEED    Start from this seed.
  --count N       Run this many seeds.
  --workers N     Run at most this many at once. The default is one for each processor.
  --keep-going    Do not stop at the first failure.
  --replay SEED   Run one seed, and trace its calls, system calls and thread switches.
  --steps         Trace every atomic operation and lock too.";

#[derive(Default)]
struct Options {
    time: Option<Duration>,
    first: Option<u64>,
    count: Option<u64>,
    workers: Option<NonZeroUsize>,
    keeps_going: bool,
    detail: Detail,
}

fn parse() -> Result<Options, lexopt::Error> {
    let (mut options, mut parser) = (Options::default(), lexopt::Parser::from_env());
    while let Some(argument) = parser.next()? {
        match argument {
            Long("minutes") => {
                let time = Duration::try_from_secs_f64(parser.value()?.parse::<f64>()? * 60.0);
                options.time = Some(time.map_err(|error| error.to_string())?);
            }
            Long("first") => options.first = Some(parser.value()?.parse()?),
            Long("count") => options.count = Some(parser.value()?.parse()?),
            Long("workers") => options.workers = Some(parser.value()?.parse()?),
            Long("keep-going") => options.keeps_going = true,
            Long("replay") => {
                (options.first, options.count) = (Some(parser.value()?.parse()?), Some(1));
                options.detail = options.detail.max(Detail::Events);
            }
            Long("steps") => options.detail = Detail::Steps,
            _ => return Err(argument.unexpected()),
        }
    }
    Ok(options)
}

fn fresh_seed() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().expect("the date is after 1970").as_micros() as u64
}

fn main() -> ExitCode {
    let options = match parse() {
        Ok(options) => options,
        Err(error) => {
            eprintln!("{error}\n\n{USAGE}");
            return ExitCode::from(2);
        }
    };
    processes::fix_addresses();
    system::real::find_all();
    trace::set_detail(options.detail);
    let (first, count) = match options.time {
        Some(_) => (options.first.unwrap_or_else(fresh_seed), options.count.unwrap_or(u64::MAX)),
        None => (options.first.unwrap_or(0), options.count.unwrap_or(FIXED_SEEDS)),
    };
    let started = Instant::now();
    let mut seeds = (0..count)
        .map(|nth| first.wrapping_add(nth))
        .take_while(|_| options.time.is_none_or(|time| started.elapsed() < time));
    let (mut workers, mut finished, mut failures) = (Workers::new(options.workers), 0u64, 0u64);
    loop {
        while workers.has_idle()
            && (failures == 0 || options.keeps_going)
            && let Some(seed) = seeds.next()
        {
            workers.start(seed, program::run);
        }
        let Some((seed, status)) = workers.wait() else { break };
        finished += 1;
        if !status.success() {
            failures += 1;
            eprintln!("seed {seed} FAILED ({status}). To replay it: .ci/explore --replay {seed}");
        }
    }
    let seconds = started.elapsed().as_secs_f64();
    println!(
        "explorer: {finished} schedules from seed {first} in {seconds:.1} s, {failures} failed"
    );
    ExitCode::from(u8::from(failures > 0))
}
