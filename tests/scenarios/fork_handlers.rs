//! The program's own fork handlers, which its constructors registered before the heap was used.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Barrier, OnceLock};
use std::thread;
use std::time::Duration;

use crate::buffer::{Buffer, small_request};
use crate::support::child::{is_emulated, isolated, survives_fork};
use crate::support::threads::on_threads;
use crate::watch::where_allowed;
use crate::{HEAP, KIB};

/// What a pair of handlers does before a fork, and after it on both sides.
type Handlers = OnceLock<[fn(); 2]>;

/// Those of an ordinary constructor, and of one that runs even before the heap's.
static HANDLERS: [Handlers; 2] = [const { OnceLock::new() }; 2];
const ORDINARY: usize = 0;
const EARLIEST: usize = 1;

extern "C" fn register<const WHOSE: usize>() {
    extern "C" fn run<const WHOSE: usize, const WHEN: usize>() {
        HANDLERS[WHOSE].get().inspect(|handlers| handlers[WHEN]());
    }
    // SAFETY: the handlers are safe functions.
    unsafe {
        libc::pthread_atfork(Some(run::<WHOSE, 0>), Some(run::<WHOSE, 1>), Some(run::<WHOSE, 1>))
    };
}

// SAFETY: the loader calls each pointer in these sections as a C function.
#[cfg_attr(not(target_vendor = "apple"), unsafe(link_section = ".init_array"))]
#[cfg_attr(target_vendor = "apple", unsafe(link_section = "__DATA,__mod_init_func"))]
#[used]
static CONSTRUCTOR: extern "C" fn() = register::<ORDINARY>;

// SAFETY: as above. Only glibc has the section, and elsewhere this constructor never runs.
#[cfg_attr(target_env = "gnu", unsafe(link_section = ".preinit_array"))]
#[used]
static EARLIEST_CONSTRUCTOR: extern "C" fn() = register::<EARLIEST>;

/// Takes every kind of lock that the heap has.
fn use_the_heap() {
    small_request();
    drop(Buffer::untouched(300 * KIB));
    HEAP.trim();
}

/// Forks while another thread repeats `work`.
fn fork_beside(forks: usize, work: fn()) {
    let is_done = AtomicBool::new(false);
    on_threads(2, |n| {
        if n == 0 {
            let survived = (0..forks).all(|_| survives_fork(use_the_heap));
            is_done.store(true, SeqCst);
            assert!(survived);
        }
        while !is_done.load(SeqCst) {
            work();
            thread::yield_now();
        }
    });
}

/// Apple's linker orders constructors by file, so the heap's may not be the first.
#[test]
#[cfg(not(target_vendor = "apple"))]
fn a_handler_may_wait_for_a_mutex_under_which_another_allocates() {
    use std::cell::Cell;
    use std::sync::{Mutex, MutexGuard};

    static MUTEX: Mutex<()> = Mutex::new(());
    thread_local!(static GUARD: Cell<Option<MutexGuard<'static, ()>>> = const { Cell::new(None) });
    isolated(|| {
        HANDLERS[ORDINARY].set([|| GUARD.set(MUTEX.lock().ok()), || GUARD.set(None)]).unwrap();
        // Under QEMU each fork is slower than the last, and 300 can pass the deadline.
        fork_beside(if is_emulated() { 30 } else { 300 }, || {
            let _guard = MUTEX.lock();
            use_the_heap();
        });
    });
}

#[test]
fn handlers_may_allocate_whether_they_run_inside_or_outside_those_of_the_heap() {
    static CALLS: AtomicUsize = AtomicUsize::new(0);
    fn handler() {
        use_the_heap();
        CALLS.fetch_add(1, SeqCst);
    }
    isolated(|| {
        HANDLERS.iter().for_each(|handlers| handlers.set([handler; 2]).unwrap());
        // This is the first use of the heap.
        assert!(survives_fork(use_the_heap));
        assert_eq!(CALLS.load(SeqCst), if cfg!(target_env = "gnu") { 4 } else { 2 });
        fork_beside(40, use_the_heap);
    });
}

#[test]
fn the_first_allocation_may_come_in_the_middle_of_a_fork() {
    where_allowed("isolated", || {
        if is_emulated() {
            return Err("QEMU can deadlock if one thread forks as another opens a file");
        }
        let dawdle: [fn(); 2] = [|| thread::sleep(Duration::from_micros(50)), || ()];
        HANDLERS.iter().for_each(|handlers| handlers.set(dawdle).unwrap());
        // Each of these processes inherits an unused heap.
        for delay in 0..60 {
            assert!(survives_fork(|| {
                let start = Barrier::new(2);
                on_threads(2, |n| {
                    start.wait();
                    if n == 0 {
                        return assert!(survives_fork(use_the_heap));
                    }
                    thread::sleep(Duration::from_micros(4 * delay));
                    use_the_heap();
                });
            }));
        }
        Ok(())
    });
}
