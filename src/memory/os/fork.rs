//! Holds locks across `fork`, so that the child inherits none from a thread it does not have.

use core::cell::Cell;
use core::sync::atomic::{AtomicU8, Ordering};

use super::platform;

/// A set of locks that is never held together with another such set.
pub(crate) trait ForkLocks {
    /// A bit that no other set uses.
    const BIT: u8;

    fn hold_all();

    /// # Safety
    /// The calling thread called `hold_all`.
    unsafe fn release_all();
}

static REGISTERED: AtomicU8 = AtomicU8::new(0);

std::thread_local! {
    static HELD: Cell<u8> = const { Cell::new(0) };
}

/// Call this before taking any lock of the set.
///
/// Racing callers all register rather than wait for one another, since the one they waited for
/// might not exist after a fork. `HELD` makes the extra handlers do nothing.
pub(crate) fn hold_across_fork<L: ForkLocks>() {
    if REGISTERED.load(Ordering::Acquire) & L::BIT == 0
        && platform::at_fork(before::<L>, after::<L>)
    {
        REGISTERED.fetch_or(L::BIT, Ordering::Release);
    }
}

extern "C" fn before<L: ForkLocks>() {
    if HELD.try_with(|held| held.replace(held.get() | L::BIT) & L::BIT == 0) == Ok(true) {
        L::hold_all();
    }
}

extern "C" fn after<L: ForkLocks>() {
    if HELD.try_with(|held| held.replace(held.get() & !L::BIT) & L::BIT != 0) == Ok(true) {
        // SAFETY: the bit was set, so `before` took the locks on this thread.
        unsafe { L::release_all() };
    }
}
