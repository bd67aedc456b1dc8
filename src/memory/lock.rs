//! The one lock: `spin`'s mutex, with waiters that get out of the holder's way.

use core::cell::UnsafeCell;
use core::ops::{Deref, DerefMut};

use spin::mutex::{SpinMutex, SpinMutexGuard};

use super::atomic::{AtomicBool, Ordering::Relaxed, may_switch_threads};

/// Invariant: `value` belongs to the thread that has `mutex`. While `held` is set, that is the thread
/// that is forking.
pub struct Lock<T> {
    mutex: SpinMutex<()>,
    held: AtomicBool,
    value: UnsafeCell<T>,
}

// SAFETY: the struct's invariant gives the value to one thread at a time.
unsafe impl<T: Send> Sync for Lock<T> {}

pub(crate) struct LockGuard<'a, T> {
    value: &'a UnsafeCell<T>,
    /// `None` if the lock is held across a fork, and so stays locked.
    _unlock: Option<SpinMutexGuard<'a, ()>>,
}

impl<T> Deref for LockGuard<'_, T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: this thread has the lock, and no thread takes one lock twice.
        unsafe { &*self.value.get() }
    }
}

impl<T> DerefMut for LockGuard<'_, T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: as in `deref`.
        unsafe { &mut *self.value.get() }
    }
}

impl<T> Lock<T> {
    pub(crate) const fn new(value: T) -> Self {
        let (mutex, held) = (SpinMutex::new(()), AtomicBool::new(false));
        Self { mutex, held, value: UnsafeCell::new(value) }
    }

    #[inline]
    #[cfg_attr(feature = "__explore", track_caller)]
    pub(crate) fn lock(&self) -> LockGuard<'_, T> {
        may_switch_threads();
        LockGuard { _unlock: self.mutex.try_lock().or_else(|| self.wait()), value: &self.value }
    }

    #[cfg(feature = "std")]
    pub(crate) fn try_lock(&self) -> Option<LockGuard<'_, T>> {
        may_switch_threads();
        Some(LockGuard { _unlock: Some(self.mutex.try_lock()?), value: &self.value })
    }

    #[cold]
    fn wait(&self) -> Option<SpinMutexGuard<'_, ()>> {
        // Other people's fork handlers may allocate between our own two.
        if self.held.load(Relaxed) && is_forking() {
            return None;
        }
        // Reading first keeps waiters from taking the cache line away from the holder.
        Some(wait_for(|| if self.mutex.is_locked() { None } else { self.mutex.try_lock() }))
    }
}

#[cfg(feature = "std")]
impl<T> Lock<T> {
    /// Takes the lock for a fork. The forking thread can still `lock` it, and others wait.
    pub(crate) fn hold(&self) {
        core::mem::forget(self.lock());
        self.held.store(true, Relaxed);
    }

    /// Undoes `hold`. It does nothing to a lock that was made after the others were held.
    ///
    /// # Safety
    /// The calling thread is the forking one, and has no guard of this lock.
    pub(crate) unsafe fn release(&self) {
        if self.held.swap(false, Relaxed) {
            // SAFETY: `hold` forgot its guard, and there is no other.
            unsafe { self.mutex.force_unlock() };
        }
    }
}

#[cfg(feature = "std")]
std::thread_local! {
    static FORKING: core::cell::Cell<bool> = const { core::cell::Cell::new(false) };
}

/// Whether the calling thread holds the locks for a fork. Only one thread at a time gets them.
pub(crate) fn is_forking() -> bool {
    #[cfg(feature = "std")]
    return super::os::with_local(&FORKING, core::cell::Cell::get) == Some(true);
    #[cfg(not(feature = "std"))]
    false
}

/// False if the thread can no longer remember it.
#[cfg(feature = "std")]
pub(super) fn set_forking(forking: bool) -> bool {
    super::os::with_local(&FORKING, |flag| flag.set(forking)).is_some()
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
        super::os::yield_now();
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
