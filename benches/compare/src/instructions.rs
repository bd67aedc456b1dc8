//! The `instructions` subcommand: callgrind's count for one alloc/free pair, or for whole workloads.

use std::process::Command;

use crate::Result;
use crate::catalogue::{self, Workload};
use crate::contender::{Contender, without_floor};
use crate::options::Options;
use crate::table::{ABSENT, Table, size_label};

/// A run of this many pairs is subtracted from one twice as long, which cancels start-up.
const PAIRS: u32 = 200_000;
const SIZES: [usize; 3] = [64, 2 << 10, 32 << 10];

pub fn run(contenders: &[Contender], options: &Options) -> Result<String> {
    if options.names_workloads() { of_workloads(contenders, options) } else { of_pairs(contenders) }
}

/// Counts resolve differences that are too small for the clock.
fn of_workloads(contenders: &[Contender], options: &Options) -> Result<String> {
    let contenders = without_floor(contenders);
    let first = contenders.first().ok_or("no contender runs every workload")?;
    let workloads = catalogue::selected(first, options)?;
    let mut table = Table::new("workload", contenders.iter().map(|contender| &contender.name));
    let mut log_sums = vec![0.0; contenders.len()];
    for Workload { name, .. } in &workloads {
        eprintln!("counting {name}");
        // With one worker, no thread spins while it waits for another.
        let counts = contenders.iter().map(|contender| count(contender, &["run", name, "1"]));
        let counts = counts.collect::<Result<Vec<_>>>()?;
        let ratios = Vec::from_iter(counts.iter().map(|count| count / counts[0]));
        log_sums.iter_mut().zip(&ratios).for_each(|(sum, ratio)| *sum += ratio.ln());
        table.push(name, ratios.iter().map(|ratio| format!("{ratio:.3}")));
    }
    let mean = |sum: &f64| format!("{:.3}", (sum / workloads.len() as f64).exp());
    table.push("geometric mean", log_sums.iter().map(mean));
    Ok(format!("Instructions of each whole workload, relative to the first contender.\n\n{table}"))
}

fn of_pairs(contenders: &[Contender]) -> Result<String> {
    let mut table = Table::new("allocator", SIZES.map(size_label));
    for contender in contenders {
        eprintln!("counting {}", contender.name);
        let cells = match SIZES.into_iter().map(|size| per_pair(contender, size)).collect() {
            Ok(cells) => cells,
            // snmalloc reserves more address space than valgrind can give it.
            Err(_) if contender.name == "snmalloc" => vec![ABSENT.to_owned(); SIZES.len()],
            Err(error) => return Err(error),
        };
        table.push(&contender.name, cells);
    }
    Ok(format!(
        "Instructions per alloc/free pair, the calling loop included. The calls come from another \
         crate, with a size known only at run time.\n\n{table}"
    ))
}

fn per_pair(contender: &Contender, size: usize) -> Result<String> {
    let of = |pairs: u32| count(contender, &["pairs", &size.to_string(), &pairs.to_string()]);
    let extra = of(2 * PAIRS)? - of(PAIRS)?;
    Ok(format!("{:.1}", extra / f64::from(PAIRS)))
}

fn count(contender: &Contender, arguments: &[&str]) -> Result<f64> {
    let profile = std::env::temp_dir().join(format!("compare-{}.callgrind", std::process::id()));
    let output = Command::new("valgrind")
        .arg("--tool=callgrind")
        .arg(format!("--callgrind-out-file={}", profile.display()))
        .arg(&contender.binary)
        .args(arguments)
        .output()
        .map_err(|error| format!("cannot start valgrind: {error}"))?;
    // The total is in the log too, and a failed run may have left no file.
    std::fs::remove_file(profile).ok();
    let log = String::from_utf8_lossy(&output.stderr);
    match log.lines().find_map(|line| line.split_once("Collected :")) {
        Some((_, total)) if output.status.success() => Ok(total.trim().parse()?),
        _ => Err(format!("{} failed under callgrind:\n{log}", contender.name).into()),
    }
}
