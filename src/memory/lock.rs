//! The one lock: `spin`'s mutex, with waiters that get out of the holder's way.

use spin::mutex::{SpinMutex, SpinMutexGuard};

pub(crate) type LockGuard<'a, T> = SpinMutexGuard<'a, T>;

pub struct Lock<T>(SpinMutex<T>);

impl<T> Lock<T> {
    pub(crate) const fn new(value: T) -> Self {
        Self(SpinMutex::new(value))
    }

    #[inline]
    pub(crate) fn lock(&self) -> LockGuard<'_, T> {
        self.0.try_lock().unwrap_or_else(|| self.wait())
    }

    #[cold]
    fn wait(&self) -> LockGuard<'_, T> {
        // Reading first keeps waiters from taking the cache line away from the holder.
        wait_for(|| if self.0.is_locked() { None } else { self.0.try_lock() })
    }

    /// Takes the lock and keeps it until `release`.
    #[cfg(feature = "std")]
    pub(crate) fn hold(&self) {
        core::mem::forget(self.lock());
    }

    /// # Safety
    /// The calling thread took the lock with `hold`, and drops the reference before `release`.
    #[cfg(feature = "std")]
    pub(crate) unsafe fn held_value(&self) -> &T {
        // SAFETY: the lock is this thread's, and has no guard.
        unsafe { &*self.0.as_mut_ptr() }
    }

    /// # Safety
    /// The calling thread took the lock with `hold`.
    #[cfg(feature = "std")]
    pub(crate) unsafe fn release(&self) {
        // SAFETY: the guard was forgotten, so nothing borrows the value.
        unsafe { self.0.force_unlock() };
    }
}

/// Polls until another thread has done something.
pub(crate) fn wait_for<R>(mut poll: impl FnMut() -> Option<R>) -> R {
    let mut attempt = 0u32;
    loop {
        if let Some(result) = poll() {
            return result;
        }
        back_off(attempt);
        attempt = attempt.saturating_add(1);
    }
}

/// Spins, then yields, then sleeps: only a sleep lets a holder of lower priority run.
#[cfg(feature = "std")]
fn back_off(attempt: u32) {
    const SPINS: u32 = 128;
    const YIELDS: u32 = 8;
    if attempt < SPINS {
        core::hint::spin_loop();
    } else if attempt < SPINS + YIELDS {
        std::thread::yield_now();
    } else {
        // Naps lengthen to about a millisecond, lest many waiters fill the CPU by waking up.
        let doublings = (attempt - SPINS - YIELDS).min(5);
        super::os::sleep(core::time::Duration::from_micros(32 << doublings));
    }
}

#[cfg(not(feature = "std"))]
fn back_off(_attempt: u32) {
    core::hint::spin_loop();
}
