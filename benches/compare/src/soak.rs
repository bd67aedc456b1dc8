//! The `soak` subcommand: RSS over time. Speed is not measured, so all contenders run at once.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use crate::Result;
use crate::contender::{Contender, without_floor};
use crate::measure::{MIB, Readings};
use crate::options::Options;
use crate::table::Table;

const SAMPLES: usize = 20;

pub fn run(contenders: &[Contender], options: &Options) -> Result<String> {
    let contenders = without_floor(contenders);
    let mut running = Vec::new();
    for contender in &contenders {
        let mut child = Command::new(&contender.binary)
            .arg("soak")
            .args([options.soak_seconds, SAMPLES, options.threads].map(|number| number.to_string()))
            .stdout(Stdio::piped())
            .spawn()?;
        let lines = BufReader::new(child.stdout.take().expect("stdout is piped")).lines();
        running.push((&contender.name, child, lines));
    }

    let mut table = Table::new("seconds", contenders.iter().map(|contender| &contender.name));
    for sample in 1..=SAMPLES {
        let mut cells = Vec::new();
        for (name, _, lines) in &mut running {
            let readings = Readings(lines.next().ok_or(format!("{name} stopped early"))??);
            let (rss, peak) = (readings.number("rss")?, readings.number("peak_rss")?);
            cells.push(format!("{:.0} ({:.0})", rss / MIB, peak / MIB));
        }
        let seconds = format!("{:.1}", (sample * options.soak_seconds) as f64 / SAMPLES as f64);
        eprintln!("{seconds:>5} s: {}", cells.join("  "));
        table.push(&seconds, cells);
    }
    for (name, mut child, _) in running {
        let status = child.wait()?;
        if !status.success() {
            return Err(format!("{name} failed: {status}").into());
        }
    }
    Ok(format!(
        "RSS in MiB (and its peak so far) with 128 MiB live, under shifting sizes and thread churn.\n\n{table}"
    ))
}
