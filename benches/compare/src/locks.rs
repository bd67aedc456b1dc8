//! The `locks` subcommand: what would matter on many cores, counted on any number.

use crate::Result;
use crate::contender::Contender;
use crate::measure::Readings;
use crate::table::{Table, size_label};

const SIZES: [usize; 7] = [16, 256, 4 << 10, 16 << 10, 32 << 10, 64 << 10, 256 << 10];
const THREADS: [usize; 2] = [2, 64];
const PATTERNS: [(&str, &str); 2] = [("passing", "Producers to consumers"), ("growth", "Growth")];
const LOCKS: [(&str, &str); 3] = [
    ("process_wide", "process-wide"),
    ("page_heaps", "a shard's page heap"),
    ("central_lists", "a shard's list for one class"),
];

pub fn run(counting: &Contender) -> Result<String> {
    let mut table = Table::new("lock", SIZES.map(size_label));
    for (pattern, title) in PATTERNS {
        for threads in THREADS {
            table.push_heading(&format!("{title}, {threads} threads"));
            let run = |size: usize| {
                counting.run(&[pattern, &threads.to_string(), &size.to_string()]).map(Readings)
            };
            let runs = SIZES.into_iter().map(run).collect::<Result<Vec<_>>>()?;
            for (name, label) in LOCKS {
                let cell = |readings: &Readings| Ok(format!("{:.2}", readings.number(name)?));
                table.push(label, runs.iter().map(cell).collect::<Result<Vec<_>>>()?);
            }
        }
    }
    Ok(format!(
        "Acquisitions of blockpool's locks for each MiB, by block size. Producers to \
         consumers are counted in the steady state, after a warm-up.\n\n{table}"
    ))
}
