//! A child of `fork` inherits no lock from the threads that it does not have.

use std::alloc::GlobalAlloc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use blockpool::{DebugAlloc, DebugOptions, DebugSyncPool};

use crate::block::{Block, churn};
use crate::probe::LockHolder;
use crate::support::Random;
use crate::support::child::{isolated, survives_fork};
use crate::support::threads::on_threads;
use crate::{HEAP, MIB};

/// Forks while other threads churn and call `upkeep`. Each child does the same.
fn fork_during_churn(allocator: &(impl GlobalAlloc + Sync), upkeep: impl Fn() + Sync) {
    let done = AtomicBool::new(false);
    let work = |random: &mut Random| {
        churn(allocator, random);
        upkeep();
    };
    let survived = on_threads(4, |n| {
        let mut random = Random::new(n as u64);
        // Two threads fork, so that their handlers race too.
        if n < 2 {
            let survived = (0..30).all(|_| {
                let inherited = Block::new_in(1 + random.below(2000), allocator);
                survives_fork(|| {
                    drop(inherited);
                    work(&mut random);
                })
            });
            done.store(true, Relaxed);
            return survived;
        }
        while !done.load(Relaxed) {
            // New threads take the lock on the list of caches.
            let seed = random.below(1 << 30) as u64;
            on_threads(1, |_| work(&mut Random::new(seed)));
        }
        true
    });
    assert_eq!(survived, [true; 4]);
}

#[test]
fn children_allocate_whatever_the_parent_was_doing() {
    isolated(|| {
        fork_during_churn(&HEAP, || {
            HEAP.trim();
            assert_eq!(HEAP.stats().rejected_frees, 0);
        });
    });
}

#[test]
fn children_of_the_debugging_allocator_do_too() {
    isolated(|| {
        for options in [DebugOptions::new(), DebugOptions::new().sample_one_in(4)] {
            let debug = DebugAlloc::with_options(options);
            fork_during_churn(&debug, || {
                // A new pool takes the lock on the list of debugging pools.
                drop(Block::new_in(8, &DebugSyncPool::new()));
                assert!(debug.check_fenceposts().is_ok() && debug.check_free_space().is_ok());
                debug.trim();
            });
        }
    });
}

#[test]
fn a_fork_waits_for_a_lock_that_is_held() {
    isolated(|| {
        let holder = LockHolder::stall();
        let forker = thread::spawn(|| survives_fork(|| drop(Block::many(8, MIB))));
        thread::sleep(Duration::from_millis(100));
        holder.resume();
        assert!(forker.join().unwrap());
    });
}
