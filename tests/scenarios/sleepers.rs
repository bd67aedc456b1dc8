//! What is resident follows what is live, however many threads there are and whether they sleep.

use std::sync::mpsc::{self, Sender};
use std::thread::{self, JoinHandle};

use crate::buffer::{Buffer, small_request};
use crate::support::Random;
use crate::support::child::{isolated, isolated_case};
use crate::support::threads::eventually;
use crate::watch::Footprint;
use crate::{HEAP, KIB, MIB};

/// A thread that has done its work, and sleeps until this is dropped.
pub struct Sleeper {
    _alarm: Sender<()>,
}

fn spawn(work: impl FnOnce() + Send + 'static) -> JoinHandle<()> {
    // Hundreds of usual stacks would fill a 32-bit process.
    thread::Builder::new().stack_size(256 * KIB).spawn(work).unwrap()
}

impl Sleeper {
    pub fn after(work: impl FnOnce() + Send + 'static) -> Self {
        let ((alarm, sleep), (report, done)) = (mpsc::channel(), mpsc::channel());
        spawn(move || {
            work();
            report.send(()).unwrap();
            sleep.recv().unwrap_err();
        });
        done.recv().unwrap();
        Self { _alarm: alarm }
    }
}

#[test]
fn consumers_that_only_free_keep_almost_nothing() {
    for (count, most) in [(64, 32), (400, 100)] {
        isolated_case(count, || {
            let (footprint, mut random) = (Footprint::from_now(), Random::new(4));
            let (report, done) = mpsc::channel();
            let consumers = Vec::from_iter((0..count).map(|_| {
                let ((sender, inbox), report) = (mpsc::channel::<Vec<Buffer>>(), report.clone());
                spawn(move || inbox.into_iter().map(drop).for_each(|()| report.send(()).unwrap()));
                sender
            }));
            for consumer in consumers.iter().cycle().take(3 * count) {
                let messages = (0..40).map(|_| Buffer::filled(2 * KIB + random.below(46 * KIB)));
                consumer.send(messages.collect()).unwrap();
                done.recv().unwrap();
            }
            assert_eq!(HEAP.stats().live_blocks, 0);
            footprint.assert_under(most);
        });
    }
}

#[test]
fn workers_that_park_leave_their_memory_to_the_one_that_works_on() {
    isolated(|| {
        let footprint = Footprint::from_now();
        let work = |seed| {
            let mut random = Random::new(seed);
            let sizes = [(); 24].map(|()| 1 + random.below((256 * KIB) >> (seed % 4)));
            (0..3).for_each(|_| drop(sizes.map(Buffer::filled)));
        };
        let _parked = Vec::from_iter((0..256).map(|seed| Sleeper::after(move || work(seed))));
        // Until they have slept for a while, the caches may fill their budget.
        footprint.assert_under(32 + 16 * blockpool::__testing::processors());
        eventually(|| {
            small_request();
            HEAP.stats().cached_bytes < 256 * KIB && HEAP.stats().held_bytes() < 8 * MIB
        });
        footprint.assert_under(64);
    });
}

/// Leaves 16 sleepers that have each freed blocks from all over a heap, of which nothing else is left.
fn scatter_among_sleepers(total: usize) -> Vec<Sleeper> {
    let (mut blocks, mut random) = (Buffer::many(total, 64), Random::new(5));
    let sleeper = |_| {
        let own = Vec::from_iter((0..1000).map(|_| blocks.swap_remove(random.below(blocks.len()))));
        Sleeper::after(|| drop(own))
    };
    (0..16).map(sleeper).collect()
}

#[test]
fn trim_leaves_a_sleeper_nothing_to_pin() {
    isolated(|| {
        let footprint = Footprint::from_now();
        let _sleepers = scatter_among_sleepers(256 * MIB);
        HEAP.trim();
        footprint.assert_under(8);
        assert_eq!(HEAP.stats().held_bytes(), 0, "{}", HEAP.stats());
    });
}

#[test]
fn the_ordinary_release_does_the_same() {
    isolated(|| {
        let footprint = Footprint::from_now();
        let _sleepers = scatter_among_sleepers(64 * MIB);
        eventually(|| {
            small_request();
            footprint.bytes() < 8 * MIB && HEAP.stats().held_bytes() < 2 * MIB
        });
    });
}
