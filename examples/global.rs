//! Builds an inverted index on four threads, with `PoolAlloc` as the global allocator.

use std::collections::BTreeMap;
use std::thread;
use std::time::Instant;

#[global_allocator]
static GLOBAL: blockpool::PoolAlloc = blockpool::PoolAlloc::new();

const THREADS: u32 = 4;
const NUMBERS: u32 = 200_000;

/// From each term to the numbers whose text has it.
type Index = BTreeMap<String, Vec<u32>>;

/// A number's text is the first steps of its Collatz sequence, in hexadecimal.
fn terms(number: u32) -> impl Iterator<Item = String> {
    let step = |&n: &u64| (n > 1).then(|| if n % 2 == 0 { n / 2 } else { 3 * n + 1 });
    std::iter::successors(Some(u64::from(number)), step).take(8).map(|n| format!("{n:x}"))
}

fn index_share(share: u32) -> Index {
    let mut index = Index::new();
    for number in (share + 1..=NUMBERS).step_by(THREADS as usize) {
        terms(number).for_each(|term| index.entry(term).or_default().push(number));
    }
    index
}

fn main() {
    let start = Instant::now();
    let workers: Vec<_> = (0..THREADS).map(|n| thread::spawn(move || index_share(n))).collect();
    let mut index = Index::new();
    for worker in workers {
        for (term, numbers) in worker.join().expect("a worker panicked") {
            index.entry(term).or_default().extend(numbers);
        }
    }
    let elapsed = start.elapsed();
    println!("{}\n", GLOBAL.stats());
    let postings: usize = index.values().map(Vec::len).sum();
    println!(
        "That is an index of {} terms and {postings} postings, built in {elapsed:.0?}.",
        index.len()
    );

    drop(index);
    GLOBAL.trim();
    println!(
        "After it is dropped and trimmed, {} KiB are held.",
        GLOBAL.stats().held_bytes() >> 10
    );
}
