//! The `instructions` subcommand: the cost of one alloc/free pair, counted by callgrind.

use std::process::Command;

use crate::Result;
use crate::contender::Contender;
use crate::table::{ABSENT, Table, size_label};

/// A run of this many pairs is subtracted from one twice as long, which cancels start-up.
const PAIRS: u32 = 200_000;
const SIZES: [usize; 3] = [64, 2 << 10, 32 << 10];

pub fn run(contenders: &[Contender]) -> Result<String> {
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
    let extra = count(contender, size, 2 * PAIRS)? - count(contender, size, PAIRS)?;
    Ok(format!("{:.1}", extra / f64::from(PAIRS)))
}

fn count(contender: &Contender, size: usize, pairs: u32) -> Result<f64> {
    let profile = std::env::temp_dir().join(format!("compare-{}.callgrind", std::process::id()));
    let output = Command::new("valgrind")
        .arg("--tool=callgrind")
        .arg(format!("--callgrind-out-file={}", profile.display()))
        .arg(&contender.binary)
        .args(["pairs", &size.to_string(), &pairs.to_string()])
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
