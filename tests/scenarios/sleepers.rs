//! What is resident follows what is live, however many threads there are and whether they sleep.

use std::sync::mpsc::{self, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crate::buffer::{Buffer, small_request};
use crate::support::Random;
use crate::support::child::{isolated, isolated_case};
use crate::support::threads::eventually;
use crate::watch::{Footprint, fences_during};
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
#[cfg_attr(target_vendor = "apple", ignore = "there is no fence")]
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
#[cfg_attr(target_vendor = "apple", ignore = "there is no fence")]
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
#[cfg_attr(target_vendor = "apple", ignore = "there is no fence")]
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

/// Earns a cache that is worth taking back.
pub fn fill_a_cache() {
    (0..4).for_each(|_| drop(Buffer::many(64 * KIB, KIB)));
}

/// Makes requests for several sweeps after any sleeper has become idle.
fn work_lightly() {
    for _ in 0..150 {
        drop(Buffer::untouched(300 * KIB));
        thread::sleep(Duration::from_millis(10));
    }
}

#[test]
#[cfg_attr(target_vendor = "apple", ignore = "there is no fence")]
fn one_fence_serves_all_sleepers() {
    isolated(|| {
        let sleepers = || Vec::from_iter((0..100).map(|_| Sleeper::after(fill_a_cache)));
        let _first = sleepers();
        assert_eq!(fences_during(|| _ = HEAP.trim()), 1);
        assert_eq!((HEAP.stats().cached_bytes, fences_during(|| _ = HEAP.trim())), (0, 0));
        let (start, _second) = (std::time::Instant::now(), sleepers());
        // Those that fell asleep in one period become idle in one or two.
        let periods = start.elapsed().as_millis() as usize / 250 + 2;
        assert!((1..=periods).contains(&fences_during(work_lightly)));
        assert_eq!(HEAP.stats().cached_bytes, 0);
    });
}

#[test]
fn no_fence_is_made_for_a_trifle() {
    isolated(|| {
        let _sleepers =
            Vec::from_iter((0..100).map(|_| Sleeper::after(|| drop(Buffer::filled(64)))));
        assert_eq!(fences_during(work_lightly), 0);
    });
}

#[test]
#[cfg_attr(target_vendor = "apple", ignore = "there is no fence")]
fn a_fence_that_was_refused_is_tried_again() {
    use blockpool::__testing::{Request, refuse_requests};

    isolated(|| {
        let _sleeper = Sleeper::after(fill_a_cache);
        // SAFETY: the closure neither allocates nor panics.
        unsafe { refuse_requests(Some(|request| request == Request::Barrier)) };
        work_lightly();
        assert!(HEAP.stats().cached_bytes > 0);
        assert_eq!((fences_during(work_lightly), HEAP.stats().cached_bytes), (1, 0));
    });
}
