//! The optional thread that sweeps in place of the program's threads.

use core::ptr;
use core::time::Duration;
use std::io;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};

use crate::heap::trip::PERIOD_MILLIS;
use crate::memory::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::memory::atomic::{AtomicBool, AtomicPtr, fence};
use crate::memory::os::{self, Thread};
use crate::memory::{Lock, is_forking};

/// Invariant: `worker` is null, or one that is never unmapped.
pub(super) struct Background {
    worker: AtomicPtr<Worker>,
    /// Held while the thread starts or stops.
    pub(super) thread: Lock<Option<Thread>>,
}

/// It has a page of its own, since a child of `fork` cannot use a mutex that it inherits.
pub(super) struct Worker {
    should_stop: Mutex<bool>,
    bell: Condvar,
    /// Whether it waits for the bell, and not only for the next period.
    is_asleep: AtomicBool,
}

impl Worker {
    pub(super) fn should_stop(&self) -> MutexGuard<'_, bool> {
        self.should_stop.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn ring(&self, stop: bool) {
        os::keeping_last_error(|| {
            *self.should_stop() |= stop;
            self.bell.notify_one();
        });
    }

    /// Waits until there is work to come, and then for a period.
    pub(super) fn rest(&self, has_work_to_come: impl FnOnce() -> bool) {
        // With the fence in `wake`, either this sees the other thread's work or that sees the flag.
        self.is_asleep.store(true, Relaxed);
        fence(SeqCst);
        if has_work_to_come() {
            self.is_asleep.store(false, Relaxed);
        }
        let stop =
            self.bell.wait_while(self.should_stop(), |stop| !*stop && self.is_asleep.load(Relaxed));
        let (stop, period) = (stop.unwrap_or_else(PoisonError::into_inner), PERIOD_MILLIS.into());
        drop(self.bell.wait_timeout_while(stop, Duration::from_millis(period), |stop| !*stop));
    }

    /// Tells the thread, if it sleeps, that the heap has been used.
    #[inline]
    pub(super) fn wake(&self) {
        fence(SeqCst);
        if self.is_asleep.load(Relaxed) && !is_forking() && self.is_asleep.swap(false, Relaxed) {
            self.ring(false);
        }
    }
}

impl Background {
    pub(super) const fn new() -> Self {
        Self { worker: AtomicPtr::new(ptr::null_mut()), thread: Lock::new(None) }
    }

    #[inline]
    pub(super) fn worker(&self) -> Option<&'static Worker> {
        // SAFETY: the struct's invariant.
        unsafe { self.worker.load(Acquire).as_ref() }
    }

    pub(super) fn start(&self, body: fn()) -> io::Result<()> {
        if self.thread.lock().is_some() || !os::MAPS_MEMORY {
            return Ok(());
        }
        let place = os::map(size_of::<Worker>()).ok_or(io::ErrorKind::OutOfMemory)?.cast();
        let (should_stop, is_asleep) = (Mutex::new(false), AtomicBool::new(false));
        // SAFETY: the page is new, large enough, and never unmapped.
        let worker: &Worker = unsafe {
            ptr::NonNull::write(place, Worker { should_stop, bell: Condvar::new(), is_asleep });
            place.as_ref()
        };
        // On some systems these allocate when they are first used, which `wake` must not. Nor may that
        // happen under the lock, for which a fork waits while it holds a debugging allocator's.
        worker.ring(false);
        let mut thread = self.thread.lock();
        if thread.is_none() {
            self.worker.store(place.as_ptr(), Release);
            *thread = Some(
                Thread::spawn(body).inspect_err(|_| self.worker.store(ptr::null_mut(), Relaxed))?,
            );
        }
        Ok(())
    }

    /// Lets go of the thread, which a child of `fork` does not have.
    pub(super) fn forget(&self) -> Option<(Thread, &'static Worker)> {
        let (mut thread, worker) = (self.thread.lock(), self.worker());
        self.worker.store(ptr::null_mut(), Relaxed);
        thread.take().zip(worker)
    }

    pub(super) fn stop(&self) {
        if let Some((thread, worker)) = self.forget() {
            worker.ring(true);
            thread.join();
        }
    }
}
