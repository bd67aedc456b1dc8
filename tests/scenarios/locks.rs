//! What would matter on many cores, counted on any number.

use std::sync::mpsc;
use std::sync::{Barrier, Mutex};

use blockpool::__testing::lock_counts;

use crate::buffer::Buffer;
use crate::support::child::isolated_case;
use crate::support::threads::on_threads;
use crate::{KIB, MIB};

const SIZES: [usize; 4] = [16, 512, 16 * KIB, 256 * KIB];
const TOTAL: usize = 32 * MIB;

/// Runs `work` on threads that have their caches already, to move `TOTAL` bytes in all.
fn assert_few_locks(count: usize, work: impl Fn(usize) + Sync) {
    let step = Barrier::new(count);
    let reading = || {
        step.wait();
        let taken = lock_counts().process_wide;
        step.wait();
        taken
    };
    let taken = on_threads(count, |n| {
        drop(Buffer::untouched(8));
        let before = reading();
        work(n);
        reading() - before
    });
    assert!(taken[0] < 2 * TOTAL / MIB, "{} for {} MiB", taken[0], TOTAL / MIB);
}

fn blocks(total: usize, size: usize) -> Vec<Buffer> {
    (0..total / size).map(|_| Buffer::untouched(size)).collect()
}

#[test]
fn blocks_pass_from_producers_to_consumers_with_few_process_wide_locks() {
    const BATCH: usize = 256 * KIB;
    for (count, size) in [2, 64].into_iter().flat_map(|count| SIZES.map(|size| (count, size))) {
        isolated_case(format!("{count} of {size}"), || {
            let pipes = (0..count / 2).map(|_| mpsc::sync_channel(1));
            let pipes = Vec::from_iter(pipes.map(|(sender, inbox)| (sender, Mutex::new(inbox))));
            assert_few_locks(count, |n| {
                let (sender, inbox) = &pipes[n / 2];
                for _ in 0..TOTAL / pipes.len() / BATCH {
                    if n % 2 == 0 {
                        sender.send(blocks(BATCH, size)).unwrap();
                    } else {
                        inbox.lock().unwrap().recv().unwrap();
                    }
                }
            });
        });
    }
}

#[test]
fn the_heap_grows_with_few_process_wide_locks() {
    for (count, size) in [2, 64].into_iter().flat_map(|count| SIZES.map(|size| (count, size))) {
        isolated_case(format!("{count} of {size}"), || {
            assert_few_locks(count, |_| std::mem::forget(blocks(TOTAL / count, size)));
        });
    }
}

#[test]
fn buffers_pass_from_a_producer_to_a_consumer_with_few_visits_to_a_page_heap() {
    const MEBIBYTES: usize = 256;
    for size in [4 * KIB, 10 * KIB, 32 * KIB, 100 * KIB, 256 * KIB] {
        isolated_case(size, || {
            let (sender, inbox) = mpsc::sync_channel(1);
            let consumer = std::thread::spawn(|| inbox.into_iter().for_each(drop));
            (0..MEBIBYTES).for_each(|_| sender.send(blocks(MIB, size)).unwrap());
            drop(sender);
            consumer.join().unwrap();
            let taken = lock_counts().page_heaps;
            assert!(taken < 8 * MEBIBYTES, "{taken}");
        });
    }
}
