//! The program that every contender runs. It is a library, so it reaches the allocator as most of
//! a real program does: from another crate, with sizes that the allocator sees only at run time.
//!
//! Results go to stdout as `name value` lines, for the driver to read.

mod allocator_bound;
mod applications;
mod block;
mod catalogue;
mod counted_pairs;
mod data;
mod grid;
pub mod lock_traffic;
mod memory;
mod proc_self;
mod random;
mod soak;
mod threads;
mod workload;

use std::process::ExitCode;
use std::time::Duration;

const USAGE: &str = "usage: list | run WORKLOAD THREADS | grid [PATTERN LAYOUT] \
                     | memory SCENARIO [SIZE] | soak SECONDS SAMPLES THREADS | pairs SIZE COUNT";

pub fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let arguments: Vec<&str> = arguments.iter().map(String::as_str).collect();
    if dispatch(&arguments).is_none() {
        eprintln!("{USAGE}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

/// Returns `None` if the arguments make no sense.
fn dispatch(arguments: &[&str]) -> Option<()> {
    let positive = |text: &str| text.parse::<usize>().ok().filter(|&number| number > 0);
    match *arguments {
        ["list"] => catalogue::list(),
        ["run", name, threads] => catalogue::find(name)?.measure(positive(threads)?),
        ["grid"] => grid::list(),
        ["grid", pattern, layout] => grid::measure(pattern, layout)?,
        ["memory", "burst-in-order"] => memory::burst::once(memory::burst::Order::Allocation),
        ["memory", "burst-shuffled"] => memory::burst::once(memory::burst::Order::Shuffled),
        ["memory", "burst-repeated", count] => memory::burst::repeated(positive(count)?),
        ["memory", "burst-trickle", seconds] => {
            memory::burst::then_trickle(Duration::from_secs(positive(seconds)? as u64))
        }
        ["memory", "consumer-threads", count] => memory::consumers::run(positive(count)?),
        ["memory", "zeroed-buffers", count] => memory::untouched::zeroed_buffers(positive(count)?),
        ["memory", "release-pauses"] => memory::pauses::run(),
        ["memory", "shifting-sizes"] => memory::shifting_sizes::run(),
        ["memory", "trivial"] => memory::idle::trivial_program(),
        ["memory", "idle-threads", count] => memory::idle::idle_threads(positive(count)?),
        ["memory", "scale-heap", mib] => memory::scale::heap(positive(mib)?),
        ["memory", "scale-threads", count] => memory::scale::threads(positive(count)?),
        ["soak", seconds, samples, threads] => soak::run(
            Duration::from_secs(positive(seconds)? as u64),
            positive(samples)?,
            positive(threads)?,
        ),
        ["pairs", size, count] => counted_pairs::run(positive(size)?, positive(count)?),
        _ => return None,
    }
    Some(())
}
