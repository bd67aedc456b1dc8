//! Moves memory on many threads, and prints how often the allocator's locks were taken for each MiB.

use std::process::ExitCode;
use std::sync::{Barrier, Mutex, mpsc};

use crate::block::{Block, consume_all};
use crate::threads::sum_on_threads;

const MEBIBYTES: usize = 256;
const MESSAGE_BYTES: usize = 256 << 10;

/// The names of the kinds of lock, and how often each has been taken.
pub type Counts = [(&'static str, usize); 3];

/// The program of a contender that can count its locks.
pub fn main(counts: fn() -> Counts) -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let positive = |text: &String| text.parse::<usize>().ok().filter(|&number| number > 0);
    let numbers = arguments.iter().skip(1).map(positive).collect::<Option<Vec<_>>>();
    match (arguments.first().map(String::as_str), numbers.as_deref()) {
        (Some("passing"), Some(&[threads, size])) => passing(threads.div_ceil(2), size, counts),
        (Some("growth"), Some(&[threads, size])) => growth(threads, size, counts),
        _ => {
            eprintln!("usage: passing THREADS SIZE | growth THREADS SIZE");
            return ExitCode::FAILURE;
        }
    }
    ExitCode::SUCCESS
}

fn blocks(bytes: usize, size: usize) -> Vec<Block> {
    (0..bytes.div_ceil(size)).map(|tag| Block::new(size, tag)).collect()
}

fn passing(pairs: usize, size: usize, counts: fn() -> Counts) {
    let pipe = |_| mpsc::sync_channel(1);
    let pipes = Vec::from_iter((0..pairs).map(pipe).map(|(to, from)| (to, Mutex::new(from))));
    let pass = |thread: usize| {
        let (sender, receiver) = &pipes[thread / 2];
        for _ in 0..(MEBIBYTES << 20) / MESSAGE_BYTES / pairs {
            if thread.is_multiple_of(2) {
                sender.send(blocks(MESSAGE_BYTES, size)).unwrap();
            } else {
                consume_all(receiver.lock().unwrap().recv().unwrap());
            }
        }
    };
    measure(2 * pairs, counts, pass, |thread| {
        pass(thread);
        Vec::new()
    });
}

fn growth(threads: usize, size: usize, counts: fn() -> Counts) {
    measure(
        threads,
        counts,
        |thread| drop(Block::new(1, thread)),
        |_| blocks((MEBIBYTES << 20) / threads, size),
    );
}

/// Leaves out the threads' starts and ends, `warm_up`, and the freeing of what `work` returns.
fn measure(
    threads: usize,
    counts: fn() -> Counts,
    warm_up: impl Fn(usize) + Sync,
    work: impl Fn(usize) -> Vec<Block> + Sync,
) {
    let barrier = Barrier::new(threads);
    let reading = || {
        barrier.wait();
        let reading = counts();
        barrier.wait();
        reading
    };
    sum_on_threads(0..threads, |thread| {
        warm_up(thread);
        let before = reading();
        let (kept, after) = (work(thread), reading());
        for ((name, before), (_, after)) in before.into_iter().zip(after).filter(|_| thread == 0) {
            println!("{name} {}", (after - before) as f64 / MEBIBYTES as f64);
        }
        consume_all(kept)
    });
}
