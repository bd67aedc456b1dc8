//! Allocation while a thread ends, and the end of the process.

use std::cell::Cell;
use std::sync::Mutex;
use std::thread;

use crate::block::Block;
use crate::probe::{LockHolder, assert_all_returned, count_mappings, mappings};
use crate::support::child::isolated;
use crate::support::threads::on_threads;
use crate::{HEAP, KIB, MIB};

type Work = Box<dyn FnOnce()>;

fn in_thread_local_destructor(work: Work) {
    struct OnDrop(Cell<Option<Work>>);
    impl Drop for OnDrop {
        fn drop(&mut self) {
            self.0.take().unwrap()();
        }
    }
    thread_local!(static LAST: OnDrop = const { OnDrop(Cell::new(None)) });
    LAST.with(|last| last.0.set(Some(work)));
}

/// Runs `work` in a later round of key destructors, after skipping so many.
#[cfg(unix)]
fn in_key_destructor(skipped_rounds: usize, work: Work) {
    struct Pending(libc::pthread_key_t, usize, Work);

    fn arm(pending: Pending) {
        let key = pending.0;
        // SAFETY: the key is live until its destructor deletes it.
        let status =
            unsafe { libc::pthread_setspecific(key, Box::into_raw(pending.into()).cast()) };
        assert_eq!(status, 0);
    }

    unsafe extern "C" fn destructor(value: *mut libc::c_void) {
        // SAFETY: `arm` set the value, and it is passed here once.
        let Pending(key, rounds, work) = *unsafe { Box::from_raw(value.cast()) };
        if rounds > 0 {
            return arm(Pending(key, rounds - 1, work));
        }
        work();
        // SAFETY: the key is live, and no thread has a value for it.
        unsafe { libc::pthread_key_delete(key) };
    }

    let mut key = 0;
    // SAFETY: `key` is writable, and only `arm` gives it a value.
    assert_eq!(unsafe { libc::pthread_key_create(&raw mut key, Some(destructor)) }, 0);
    arm(Pending(key, skipped_rounds, work));
}

/// Each place where a thread can run code as it ends. The last is after the heap's own hook.
const DESTRUCTORS: &[fn(Work)] = &[
    in_thread_local_destructor,
    #[cfg(unix)]
    |work| in_key_destructor(0, work),
    #[cfg(unix)]
    |work| in_key_destructor(1, work),
];

#[test]
fn thousands_of_threads_that_allocate_in_destructors_leave_nothing() {
    isolated(|| {
        const AT_ONCE: usize = 6;
        for wave in 0..340 {
            on_threads(AT_ONCE, |n| {
                count_mappings();
                // Half of the threads first meet the heap in the destructor.
                let earlier = (wave % 2 == 0).then(|| Block::many(20, 100));
                DESTRUCTORS[n % DESTRUCTORS.len()](Box::new(|| {
                    drop([24, 100, 3 * KIB, 40 * KIB].map(Block::new));
                    drop(earlier);
                }));
            });
        }
        // A cache and a chunk for each thread that ran at once, and a little more.
        assert!(mappings() <= 2 * AT_ONCE + 4, "{} mappings", mappings());
        // SAFETY: the threads have been joined.
        unsafe { assert_all_returned() };
    });
}

/// Quadratic time would run into the child's deadline.
#[test]
fn a_million_blocks_are_freed_after_the_cache_is_gone() {
    isolated(|| {
        static BLOCKS: Mutex<Vec<Block>> = Mutex::new(Vec::new());
        let thread = thread::spawn(|| {
            // Registered before the heap's hook, since Windows runs the newest destructor first.
            DESTRUCTORS.last().unwrap()(Box::new(|| {
                BLOCKS.lock().unwrap().clear();
                // Where std emulates thread-locals, they start afresh and the thread gets a new cache.
                assert!(cfg!(windows) || HEAP.stats().classes().count() == 0, "a cache has blocks");
            }));
            *BLOCKS.lock().unwrap() = Block::many(1_000_000, 16);
        });
        thread.join().unwrap();
        // SAFETY: the thread has been joined.
        unsafe { assert_all_returned() };
    });
}

/// Windows kills the other threads first, and then runs the exiting thread's destructors.
#[test]
fn the_process_ends_although_a_lock_is_held() {
    isolated(|| {
        // Emptying this cache would take that lock.
        drop(Block::new(MIB / 4));
        LockHolder::stall();
    });
}
