//! Holds locks across `fork`, so that the child inherits none from a thread it does not have.
//!
//! Prepare handlers run in reverse order of registration. Ours must run last, or it would keep a
//! thread from finishing an allocation under a mutex that a later handler waits for. So one set of
//! handlers is registered by the earliest constructor, and the allocators enrol their locks with it.

use core::sync::atomic::Ordering::{Acquire, Release};
use core::sync::atomic::{AtomicBool, AtomicU8};

use super::lock::{self, Lock};
use super::os;

/// A set of locks that is never held together with another such set.
pub(crate) trait ForkLocks {
    /// A bit that no other set uses. Sets are taken in the order of their bits.
    const BIT: u8;

    fn hold_all();

    /// # Safety
    /// The calling thread called `hold_all`.
    unsafe fn release_all();

    /// Runs in the child before the locks are released.
    fn forget_other_threads() {}
}

#[derive(Clone, Copy)]
struct Handlers {
    hold_all: fn(),
    release_all: unsafe fn(),
    forget_other_threads: fn(),
}

/// This lock is held across a fork too, so that no set enrols unseen in the middle of one.
static SETS: Lock<[Option<Handlers>; u8::BITS as usize]> = Lock::new([None; u8::BITS as usize]);
static ENROLLED: AtomicU8 = AtomicU8::new(0);
static REGISTERED: AtomicBool = AtomicBool::new(false);

// SAFETY: the loader calls each pointer in these sections as a C function.
#[cfg(all(unix, not(target_family = "wasm"), not(target_os = "aix")))]
#[cfg_attr(not(target_vendor = "apple"), unsafe(link_section = ".init_array.00000"))]
#[cfg_attr(target_vendor = "apple", unsafe(link_section = "__DATA,__mod_init_func"))]
#[used]
static CONSTRUCTOR: extern "C" fn() = register;

/// Racing callers all register rather than wait for one another, since the one they waited for
/// might not exist after a fork. The extra handlers do nothing.
extern "C" fn register() {
    if !REGISTERED.load(Acquire) && os::at_fork(before, in_parent, in_child) {
        REGISTERED.store(true, Release);
    }
}

/// Call this before taking any lock of the set.
#[inline]
pub(crate) fn hold_across_fork<L: ForkLocks>() {
    if ENROLLED.load(Acquire) & L::BIT == 0 {
        let (hold_all, release_all) = (L::hold_all, L::release_all);
        enrol(
            L::BIT,
            Handlers { hold_all, release_all, forget_other_threads: L::forget_other_threads },
        );
    }
}

#[cold]
fn enrol(bit: u8, handlers: Handlers) {
    // Another constructor may allocate before ours has run.
    register();
    let mut sets = SETS.lock();
    if let Some(place @ None) = sets.get_mut(bit.trailing_zeros() as usize) {
        *place = Some(handlers);
        if lock::is_forking() {
            (handlers.hold_all)();
        }
        ENROLLED.fetch_or(bit, Release);
    }
}

fn enrolled() -> impl DoubleEndedIterator<Item = Handlers> {
    let sets = *SETS.lock();
    sets.into_iter().flatten()
}

extern "C" fn before() {
    // The flag lets a thread into held locks, so it waits until no other thread is forking.
    if !lock::is_forking() && lock::set_forking(false) {
        SETS.hold();
        lock::set_forking(true);
        enrolled().for_each(|set| (set.hold_all)());
    }
}

extern "C" fn in_parent() {
    if lock::is_forking() {
        // SAFETY: this thread is forking, so it holds the lock on the sets and those of each set.
        unsafe {
            enrolled().rev().for_each(|set| (set.release_all)());
            lock::set_forking(false);
            SETS.release();
        }
    }
}

extern "C" fn in_child() {
    if lock::is_forking() {
        enrolled().for_each(|set| (set.forget_other_threads)());
    }
    in_parent();
}
