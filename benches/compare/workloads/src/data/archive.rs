//! A log archiver on LZ4: one thread collects lines into segments of several MiB, and workers
//! compress each, check that it reads back, and keep the latest ones.

use std::collections::VecDeque;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread;

use crate::random::Random;
use crate::threads::sum_on_threads;

const SEGMENTS: usize = 70;
const SEGMENTS_KEPT: usize = 8;
const DISTINCT_LINES: usize = 200;

pub fn run(threads: usize) -> u64 {
    let (senders, receivers): (Vec<_>, Vec<_>) = (0..threads).map(|_| sync_channel(1)).unzip();
    thread::scope(|scope| {
        scope.spawn(move || collect(&senders));
        sum_on_threads(receivers, compress)
    })
}

fn collect(workers: &[SyncSender<String>]) {
    let mut random = Random::new(9);
    let line = |_| {
        let (host, shard, trace) = (random.below(40), random.below(512), random.next());
        format!(
            "level=info host=node-{host} service=storage shard={shard} trace={trace:016x} \
             message=\"replica is up to date, nothing to compact\"\n"
        )
    };
    let lines: Vec<_> = (0..DISTINCT_LINES).map(line).collect();
    for worker in workers.iter().cycle().take(SEGMENTS) {
        let length = random.skewed(1 << 12, 1 << 17);
        let segment = (0..length).map(|_| lines[random.below(lines.len())].as_str()).collect();
        worker.send(segment).unwrap();
    }
}

fn compress(segments: Receiver<String>) -> u64 {
    let mut kept = VecDeque::new();
    let mut checksum = 0;
    for segment in segments {
        let packed = lz4_flex::compress_prepend_size(segment.as_bytes());
        assert!(lz4_flex::decompress_size_prepended(&packed).unwrap() == segment.as_bytes());
        checksum += packed.len() as u64;
        if kept.len() == SEGMENTS_KEPT {
            kept.pop_front();
        }
        kept.push_back(packed);
    }
    checksum
}
