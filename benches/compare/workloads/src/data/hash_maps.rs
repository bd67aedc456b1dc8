//! Groups events by visitor in a big `HashMap` with heap keys and values, reports on it, and
//! drops it, which frees every entry in the order of the hashes.

use std::collections::HashMap;
use std::hash::{BuildHasherDefault, DefaultHasher};

use crate::random::Random;

const REPORTS: usize = 4;

/// The standard hasher with fixed keys, so that every run frees in the same order.
type Sessions = HashMap<String, Vec<u64>, BuildHasherDefault<DefaultHasher>>;

pub fn run() -> u64 {
    let mut random = Random::new(10);
    let report = |_| {
        let sessions = group(random.between(50_000, 350_000), &mut random);
        let returning = sessions.values().filter(|pages| pages.len() > 1);
        sessions.len() as u64 + returning.map(|pages| pages[1]).sum::<u64>()
    };
    (0..REPORTS).map(report).sum()
}

fn group(events: usize, random: &mut Random) -> Sessions {
    let mut sessions = Sessions::default();
    for _ in 0..events {
        let visitor = format!("visitor-{}@example.org", random.below(events));
        sessions.entry(visitor).or_default().push(random.below(1000) as u64);
    }
    sessions
}
