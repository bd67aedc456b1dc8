//! Criterion benchmarks, and then a table of ratios between contenders that take turns.
//!
//! `cargo bench` runs both. `cargo bench -- NAME` runs criterion alone on what matches, and
//! `cargo bench -- ratios` prints only the table. `cargo test --benches` runs everything once.

mod blocks;
mod collections;
mod global;
mod objects;
mod requests;
mod via_global;

use std::env;
use std::time::{Duration, Instant};

use criterion::{Criterion, SamplingMode, Throughput};

const OPERATIONS: usize = 1_000_000;
const ROUNDS: usize = 9;

/// Makes an allocator, warms it up, and times `OPERATIONS` on it.
type Sample = Box<dyn Fn() -> Duration>;

struct Contest {
    name: String,
    /// The others are compared with the first.
    contenders: Vec<(&'static str, Sample)>,
    /// How many times as fast as the others the first is meant to be.
    target: Option<f64>,
}

/// The warm-up that every contender gets: one round just like the one that counts.
fn warmed(mut round: impl FnMut() -> Duration) -> Duration {
    round();
    round()
}

fn timed(work: impl FnOnce()) -> Duration {
    let start = Instant::now();
    work();
    start.elapsed()
}

/// The same `OPERATIONS` numbers each time, by xorshift.
fn randoms() -> impl Iterator<Item = usize> {
    let mut state = 0x9e37_79b9_7f4a_7c15_u64;
    (0..OPERATIONS).map(move |_| {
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

fn print_ratios(Contest { name, contenders, target }: &Contest, rounds: usize) {
    let mut nanos = vec![Vec::new(); contenders.len()];
    for round in 0..rounds {
        for turn in 0..contenders.len() {
            let index = (round + turn) % contenders.len();
            nanos[index].push(contenders[index].1().as_secs_f64() * 1e9 / OPERATIONS as f64);
        }
    }
    println!("\n{name}{}", target.map_or(String::new(), |target| format!(" (target {target}x)")));
    for ((contender, _), own) in contenders.iter().zip(&nanos) {
        let ratio = median(own.iter().zip(&nanos[0]).map(|(own, ours)| own / ours));
        println!("  {contender:<20}{:>8.2} ns{ratio:>8.2}x", median(own.iter().copied()));
    }
}

fn main() {
    let contests = [
        global::contests(),
        blocks::contests(),
        collections::contests(),
        requests::contests(),
        objects::contests(),
    ];
    let mut criterion = Criterion::default()
        .sample_size(10)
        .nresamples(10_000)
        .warm_up_time(Duration::from_millis(100))
        .measurement_time(Duration::from_millis(800))
        .configure_from_args();
    for contest in contests.iter().flatten() {
        let mut group = criterion.benchmark_group(&contest.name);
        group.sampling_mode(SamplingMode::Flat).throughput(Throughput::Elements(OPERATIONS as u64));
        for (name, sample) in &contest.contenders {
            group.bench_function(*name, |bencher| {
                bencher.iter_custom(|samples| (0..samples).map(|_| sample()).sum());
            });
        }
    }
    criterion.final_summary();

    let (benching, others): (Vec<_>, Vec<_>) = env::args().skip(1).partition(|a| a == "--bench");
    if others.iter().all(|argument| argument == "ratios") {
        let rounds = if benching.is_empty() { 1 } else { ROUNDS };
        println!("\nTime per operation, and relative to the first: medians of {rounds} rounds");
        contests.iter().flatten().for_each(|contest| print_ratios(contest, rounds));
    }
}
