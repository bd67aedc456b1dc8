//! The `memory` subcommand: one table of the memory scenarios, with the contenders side by side.

use crate::Result;
use crate::contender::{Contender, without_floor};
use crate::measure::{MIB, Readings, median, run_round};
use crate::options::Options;
use crate::table::Table;

const BURST_REPEATS: usize = 5;
const TRICKLE_SECONDS: usize = 30;

/// How a row's figure comes from the readings of a run.
enum Figure {
    Mebibytes(&'static str),
    Percent(&'static str),
    Nanoseconds(&'static str),
    Milliseconds(&'static str),
    /// Infinite if the memory was still held when the trickle ended.
    SecondsToRelease,
    RssShareOfPeak,
    BurstFaults(usize),
    BurstMilliseconds(usize),
}

impl Figure {
    fn value(&self, readings: &Readings) -> Result<f64> {
        Ok(match self {
            Self::Mebibytes(name) => readings.number(name)? / MIB,
            Self::Percent(name) => readings.number(name)? * 100.0,
            Self::Nanoseconds(name) => readings.number(name)?,
            Self::Milliseconds(name) => readings.number(name)? * 1e3,
            Self::SecondsToRelease => readings.number("seconds")?,
            Self::RssShareOfPeak => readings.number("rss")? / readings.number("peak_rss")? * 100.0,
            Self::BurstFaults(repeat) => readings.number(&format!("faults_{repeat}"))?,
            Self::BurstMilliseconds(repeat) => readings.number(&format!("seconds_{repeat}"))? * 1e3,
        })
    }

    fn format(&self, value: f64) -> String {
        match self {
            Self::BurstFaults(_) | Self::BurstMilliseconds(_) => format!("{value:.0}"),
            Self::SecondsToRelease if value.is_infinite() => format!("over {TRICKLE_SECONDS}"),
            _ => format!("{value:.1}"),
        }
    }
}

struct Scenario {
    group: &'static str,
    name: &'static str,
    size: Option<String>,
    title: String,
    rows: Vec<(String, Figure)>,
}

impl Scenario {
    fn new(group: &'static str, name: &'static str, title: impl Into<String>) -> Self {
        Self { group, name, size: None, title: title.into(), rows: Vec::new() }
    }

    fn size(mut self, size: usize) -> Self {
        self.size = Some(size.to_string());
        self
    }

    fn row(mut self, label: impl Into<String>, figure: Figure) -> Self {
        self.rows.push((label.into(), figure));
        self
    }
}

fn scenarios() -> Vec<Scenario> {
    use Figure::*;
    let burst = |name, title| {
        Scenario::new("burst", name, title)
            .row("peak RSS, MiB", Mebibytes("peak_rss"))
            .row("RSS 3 s later, % of peak", RssShareOfPeak)
    };
    let mut repeated = burst("burst-repeated", "512 MiB burst, repeated").size(BURST_REPEATS);
    for repeat in 1..=BURST_REPEATS {
        repeated = repeated.row(format!("page faults, burst {repeat}"), BurstFaults(repeat));
    }
    let heap = |mib| {
        Scenario::new("scale", "scale-heap", format!("Heap of {mib} MiB"))
            .size(mib)
            .row("allocate, ns", Nanoseconds("fill_ns"))
            .row("replace at random, ns", Nanoseconds("replace_ns"))
            .row("free, ns", Nanoseconds("free_ns"))
            .row("RSS beyond requests, %", Percent("overhead"))
    };
    let threads = |count| {
        Scenario::new("scale", "scale-threads", format!("{count} threads of 8 MiB"))
            .size(count)
            .row("replace at random, wall ns", Nanoseconds("replace_ns"))
            .row("RSS beyond requests, %", Percent("overhead"))
    };
    let consumers = |count| {
        let title = format!("{count} threads that only free 2-48 KiB");
        Scenario::new("footprint", "consumer-threads", title)
            .size(count)
            .row("RSS with nothing live, MiB", Mebibytes("rss"))
    };
    vec![
        burst("burst-in-order", "512 MiB burst, freed in order"),
        burst("burst-shuffled", "512 MiB burst, freed shuffled"),
        repeated
            .row("first burst, ms", BurstMilliseconds(1))
            .row("last burst, ms", BurstMilliseconds(BURST_REPEATS)),
        Scenario::new("burst", "burst-trickle", "Two bursts, then two requests a second")
            .size(TRICKLE_SECONDS)
            .row("seconds until RSS is a tenth of peak", SecondsToRelease),
        Scenario::new("footprint", "shifting-sizes", "256 MiB in each size in turn")
            .row("peak RSS, MiB", Mebibytes("peak_rss")),
        Scenario::new("footprint", "trivial", "Trivial program")
            .row("RSS, MiB", Mebibytes("rss"))
            .row("address space, MiB", Mebibytes("address_space")),
        Scenario::new("footprint", "idle-threads", "200 idle threads")
            .size(200)
            .row("RSS, MiB", Mebibytes("rss")),
        consumers(64),
        consumers(400),
        Scenario::new("footprint", "zeroed-buffers", "1,000 zeroed 1 MiB buffers, barely written")
            .size(1000)
            .row("RSS, MiB", Mebibytes("rss")),
        Scenario::new("latency", "release-pauses", "Every other 32 KiB block of 1 GiB freed")
            .row("longest allocation or free, ms", Milliseconds("longest_seconds"))
            .row("RSS 6 s later, MiB", Mebibytes("rss")),
        heap(512),
        heap(5120),
        threads(4),
        threads(40),
    ]
}

pub fn run(contenders: &[Contender], options: &Options) -> Result<String> {
    let contenders = without_floor(contenders);
    let rounds = options.rounds.unwrap_or(1);
    let mut table = Table::new("", contenders.iter().map(|contender| &contender.name));
    for scenario in options.select(scenarios(), |scenario| [scenario.name, scenario.group])? {
        let mut arguments = vec!["memory", scenario.name];
        arguments.extend(scenario.size.as_deref());
        let mut runs = vec![Vec::new(); contenders.len()];
        for round in 0..rounds {
            eprintln!("round {}/{rounds}: {}", round + 1, scenario.title);
            run_round(&arguments, contenders.iter().copied().zip(&mut runs).collect())?;
        }
        table.push_heading(&scenario.title);
        for (label, figure) in &scenario.rows {
            let cell = |runs: &Vec<Readings>| {
                let values = runs.iter().map(|readings| figure.value(readings));
                Ok(figure.format(median(values.collect::<Result<_>>()?)))
            };
            table.push(label, runs.iter().map(cell).collect::<Result<Vec<_>>>()?);
        }
    }
    Ok(format!("Profile: {}. Rounds: {rounds} (medians).\n\n{table}", options.profile()))
}
