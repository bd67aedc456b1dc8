//! A log pipeline over bounded channels: a reader makes lines, parsers split them into records,
//! and the main thread totals those. Nearly every block is freed by the next stage's thread.

use std::collections::BTreeMap;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread;

use crate::random::Random;

const BATCHES: usize = 3200;
/// Batching keeps the channels' own cost from hiding everything else.
const LINES_PER_BATCH: usize = 256;
const BATCHES_IN_FLIGHT: usize = 16;

struct Record {
    user: String,
    path: Vec<String>,
    bytes: usize,
}

/// There is always a reader and a totaller; `threads` sets the number of parsers.
pub fn run(threads: usize) -> u64 {
    thread::scope(|scope| {
        let (record_sender, records) = sync_channel(BATCHES_IN_FLIGHT);
        let mut parsers = Vec::new();
        for _ in 0..threads {
            let (line_sender, lines) = sync_channel(BATCHES_IN_FLIGHT.div_ceil(threads));
            let record_sender = record_sender.clone();
            scope.spawn(move || parse(lines, record_sender));
            parsers.push(line_sender);
        }
        drop(record_sender);
        scope.spawn(move || read(&parsers));
        total(records)
    })
}

fn read(parsers: &[SyncSender<Vec<String>>]) {
    const DIRECTORIES: [&str; 4] = ["static/img", "api/v2/orders", "docs", "api/v2/users/avatars"];
    let mut random = Random::new(5);
    let mut line = || {
        let directory = DIRECTORIES[random.below(DIRECTORIES.len())];
        let (user, file) = (random.below(50), random.below(1_000_000));
        format!("user{user} {directory}/{file} {}", random.skewed(64, 1 << 20))
    };
    for parser in parsers.iter().cycle().take(BATCHES) {
        parser.send((0..LINES_PER_BATCH).map(|_| line()).collect()).unwrap();
    }
}

fn parse(batches: Receiver<Vec<String>>, records: SyncSender<Vec<Record>>) {
    let record = |line: String| {
        let mut fields = line.split(' ');
        Some(Record {
            user: fields.next()?.to_owned(),
            path: fields.next()?.split('/').map(str::to_owned).collect(),
            bytes: fields.next()?.parse().ok()?,
        })
    };
    for lines in batches {
        records.send(lines.into_iter().filter_map(record).collect()).unwrap();
    }
}

fn total(batches: Receiver<Vec<Record>>) -> u64 {
    let mut bytes_by_user: BTreeMap<String, u64> = BTreeMap::new();
    for record in batches.into_iter().flatten() {
        let path_bytes: usize = record.path.iter().map(String::len).sum();
        *bytes_by_user.entry(record.user).or_default() += (record.bytes + path_bytes) as u64;
    }
    bytes_by_user.values().zip(1..).map(|(bytes, rank)| bytes * rank).sum()
}
