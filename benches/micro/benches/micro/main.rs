//! Criterion benchmarks, and then a table of ratios between contenders that take turns.
//!
//! `cargo bench` runs both. `cargo bench -- NAME` runs criterion alone on what matches, and
//! `cargo bench -- ratios [NAME]...` prints only the table, with callgrind's instruction counts
//! beside the times. `times` or `counts` in place of `ratios` prints only those.
//! `cargo test --benches` runs everything once.

mod blocks;
mod collections;
mod global;
mod measure;
mod objects;
mod requests;
mod via_global;

use std::env;
use std::time::Duration;

use criterion::{Criterion, SamplingMode, Throughput};

use measure::{operations, timed, warmed};

const ROUNDS: usize = 9;

/// Makes an allocator, warms it up, and times `operations()` on it.
type Sample = Box<dyn Fn() -> Duration>;

struct Contest {
    name: String,
    /// The others are compared with the first.
    contenders: Vec<(&'static str, Sample)>,
    /// How many times as fast as the others the first is meant to be.
    target: Option<f64>,
}

/// The same `operations()` numbers each time, by xorshift.
fn randoms() -> impl Iterator<Item = usize> {
    let mut state = 0x9e37_79b9_7f4a_7c15_u64;
    (0..operations()).map(move |_| {
        state ^= state << 13;
        state ^= state >> 7;
        state ^= state << 17;
        (state >> 32) as usize
    })
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// Each contender's time for an operation, and its ratio to the first contender's.
fn times(Contest { contenders, .. }: &Contest, rounds: usize) -> Vec<String> {
    let mut nanos = vec![Vec::new(); contenders.len()];
    for round in 0..rounds {
        for turn in 0..contenders.len() {
            let index = (round + turn) % contenders.len();
            nanos[index].push(contenders[index].1().as_secs_f64() * 1e9 / operations() as f64);
        }
    }
    let cell = |own: &Vec<f64>| {
        let ratio = median(own.iter().zip(&nanos[0]).map(|(own, ours)| own / ours));
        format!("{:>8.2} ns{ratio:>8.2}x", median(own.iter().copied()))
    };
    nanos.iter().map(cell).collect()
}

/// Each contender's instructions for an operation, and their ratio to the first contender's.
fn counts(Contest { name, contenders, .. }: &Contest) -> Result<Vec<String>, String> {
    let counts = contenders.iter().map(|(contender, _)| measure::instructions(name, contender));
    let counts = counts.collect::<Result<Vec<_>, _>>()?;
    let cell = |own: &f64| format!("{own:>10.1} instructions{:>8.2}x", own / counts[0]);
    Ok(counts.iter().map(cell).collect())
}

fn print_table(contest: &Contest, rounds: Option<usize>, with_counts: bool) {
    let Contest { name, contenders, target } = contest;
    println!("\n{name}{}", target.map_or(String::new(), |target| format!(" (target {target}x)")));
    let times = rounds.map(|rounds| times(contest, rounds));
    let counts = with_counts.then(|| counts(contest).inspect_err(|e| eprintln!("{e}")).ok());
    let columns = [times, counts.flatten()];
    for (row, (contender, _)) in contenders.iter().enumerate() {
        let cells: String = columns.iter().flatten().map(|column| column[row].as_str()).collect();
        println!("  {contender:<24}{cells}");
    }
}

fn run_criterion(contests: &[Contest]) {
    let mut criterion = Criterion::default()
        .sample_size(10)
        .nresamples(10_000)
        .warm_up_time(Duration::from_millis(100))
        .measurement_time(Duration::from_millis(800))
        .configure_from_args();
    for contest in contests {
        let mut group = criterion.benchmark_group(&contest.name);
        group
            .sampling_mode(SamplingMode::Flat)
            .throughput(Throughput::Elements(operations() as u64));
        for (name, sample) in &contest.contenders {
            group.bench_function(*name, |bencher| {
                bencher.iter_custom(|samples| (0..samples).map(|_| sample()).sum());
            });
        }
    }
    criterion.final_summary();
}

fn main() {
    let contests = [
        global::contests(),
        blocks::contests(),
        collections::contests(),
        requests::contests(),
        objects::contests(),
    ];
    let contests: Vec<_> = contests.into_iter().flatten().collect();
    let (benching, others): (Vec<_>, Vec<_>) = env::args().skip(1).partition(|a| a == "--bench");
    let (is_benching, others) = (!benching.is_empty(), Vec::from_iter(others.iter().map(|a| &**a)));
    let (mode, names) = match others[..] {
        [measure::COUNT_ONE, name, contender] => {
            let contest = contests.iter().find(|contest| contest.name == name).unwrap();
            contest.contenders.iter().find(|(own, _)| *own == contender).unwrap().1();
            return;
        }
        [mode @ ("ratios" | "times" | "counts"), ref names @ ..] => (mode, names),
        [] => {
            run_criterion(&contests);
            (if is_benching { "ratios" } else { "times" }, &[][..])
        }
        _ => return run_criterion(&contests),
    };
    let rounds = (mode != "counts").then_some(if is_benching { ROUNDS } else { 1 });
    println!("\nThe cost of an operation, and its ratio to the first contender's.");
    rounds.inspect(|rounds| println!("Times are medians of {rounds} rounds."));
    for contest in &contests {
        if names.is_empty() || names.iter().any(|name| contest.name.contains(name)) {
            print_table(contest, rounds, mode != "times");
        }
    }
}
