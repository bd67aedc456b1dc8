//! The optional thread that sweeps while the program sleeps.

use crate::memory::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::memory::atomic::{AtomicBool, AtomicPtr, fence};
use core::ptr::{self, NonNull};
use core::time::Duration;
use std::io;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};

use super::cache::PERIOD_MILLIS;
use super::shards::{Shard, Trip};
use super::sweep;
use crate::memory::os::{self, Instant, Thread};
use crate::memory::{Lock, is_forking};

/// It has a page of its own, since a child of `fork` cannot use a mutex that it inherits.
struct Worker {
    should_stop: Mutex<bool>,
    bell: Condvar,
    /// Whether it waits for the bell, and not only for the next period.
    is_asleep: AtomicBool,
}

/// Invariant: null, or a worker that is never unmapped.
static WORKER: AtomicPtr<Worker> = AtomicPtr::new(ptr::null_mut());
/// Held while the thread starts or stops.
pub(super) static THREAD: Lock<Option<Thread>> = Lock::new(None);

fn worker() -> Option<&'static Worker> {
    // SAFETY: the static's invariant.
    unsafe { WORKER.load(Acquire).as_ref() }
}

impl Worker {
    fn lock(&self) -> MutexGuard<'_, bool> {
        self.should_stop.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn ring(&self, stop: bool) {
        os::keeping_last_error(|| {
            *self.lock() |= stop;
            self.bell.notify_one();
        });
    }

    /// Returns whether to go on.
    fn rest(&self, swept_at: Instant) -> bool {
        // With the fence in `wake`, either this sees the other thread's work or that sees the flag.
        self.is_asleep.store(true, Relaxed);
        fence(SeqCst);
        if sweep::is_pending(swept_at) {
            self.is_asleep.store(false, Relaxed);
        }
        let stop = self.bell.wait_while(self.lock(), |stop| !*stop && self.is_asleep.load(Relaxed));
        let period = Duration::from_millis(PERIOD_MILLIS.into());
        let stop = self.bell.wait_timeout_while(
            stop.unwrap_or_else(PoisonError::into_inner),
            period,
            |stop| !*stop,
        );
        !*stop.unwrap_or_else(PoisonError::into_inner).0
    }
}

fn run() {
    let Some(worker) = worker() else { return };
    loop {
        let trip = Trip::new(Shard::FIRST);
        let (swept_at, is_behind) = (trip.now, sweep::step(true, &trip));
        trip.end();
        let goes_on = if is_behind { !*worker.lock() } else { worker.rest(swept_at) };
        if !goes_on {
            return;
        }
    }
}

/// Tells the thread, if there is one and it sleeps, that the heap has been used.
#[inline]
pub(super) fn wake() {
    if let Some(worker) = worker() {
        fence(SeqCst);
        if worker.is_asleep.load(Relaxed) && !is_forking() && worker.is_asleep.swap(false, Relaxed)
        {
            worker.ring(false);
        }
    }
}

pub(super) fn start() -> io::Result<()> {
    static IS_WATCHED: AtomicBool = AtomicBool::new(false);
    if THREAD.lock().is_some() || !os::MAPS_MEMORY {
        return Ok(());
    }
    let place =
        os::map(os::page_size(), align_of::<Worker>()).ok_or(io::ErrorKind::OutOfMemory)?.cast();
    let worker = Worker {
        should_stop: Mutex::new(false),
        bell: Condvar::new(),
        is_asleep: AtomicBool::new(false),
    };
    // SAFETY: the page is new, large enough, and never unmapped.
    let worker: &Worker = unsafe {
        NonNull::write(place, worker);
        place.as_ref()
    };
    // On some systems these allocate when they are first used, which `wake` must not. Nor may that
    // happen under the lock, for which a fork waits while it holds a debugging allocator's.
    worker.ring(false);
    let mut thread = THREAD.lock();
    if thread.is_some() {
        return Ok(());
    }
    if !IS_WATCHED.swap(true, Relaxed) {
        os::at_unload(stop);
    }
    WORKER.store(place.as_ptr(), Release);
    *thread = Some(Thread::spawn(run).inspect_err(|_| WORKER.store(ptr::null_mut(), Relaxed))?);
    Ok(())
}

extern "C" fn stop() {
    let thread = THREAD.lock().take();
    if let (Some(thread), Some(worker)) = (thread, worker()) {
        worker.ring(true);
        thread.join();
    }
}

/// For a child of `fork`, which does not have the thread.
pub(super) fn forget() {
    WORKER.store(ptr::null_mut(), Relaxed);
    *THREAD.lock() = None;
}
