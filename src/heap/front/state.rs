//! The heap's one value, and the ways into it that need no cache.

use core::cell::Cell;

use super::background::Background;
use super::sweep::Sweep;
use crate::heap::caches::{Cache, Caches, NO_MORE, NOT_YET};
use crate::heap::lists::Lists;
use crate::heap::pages::Pages;
use crate::heap::trip::Trip;
use crate::memory::{ForkLocks, hold_across_fork, os};
use crate::report::{Ledger, OnMisuse};

/// It starts as all zeros, so it takes no room in the program's file.
pub(super) struct Heap {
    caches: Caches,
    pub(super) sweep: Sweep,
    pub(super) background: Background,
    pub(super) ledger: Ledger,
}

pub(super) static HEAP: Heap = Heap {
    caches: Caches::new(),
    sweep: Sweep::new(),
    background: Background::new(),
    ledger: Ledger::new(OnMisuse::Count),
};
pub(in crate::heap) const CACHES: &Caches = &HEAP.caches;
pub(super) const LISTS: &Lists = &CACHES.lists;
pub(in crate::heap) const PAGES: &Pages = &LISTS.pages;

std::thread_local! {
    pub(super) static CURRENT: Cell<&'static Cache> = const { Cell::new(&NOT_YET) };
}

/// The cache that the calling thread owns. No caller may be inlined into the program's own code,
/// where a coroutine could take the result to another thread.
#[inline(always)]
pub(super) fn current() -> &'static Cache {
    os::with_local(&CURRENT, Cell::get).unwrap_or(&NO_MORE)
}

/// Reports any damage that a trip came across. This runs the user's code.
#[inline]
pub(super) fn end(trip: Trip) {
    if let Some(fault) = trip.faults.get() {
        HEAP.ledger.reject(fault, None);
    }
}

/// A trip that leaves the thread's cache alone, and does nothing else for the heap.
#[inline(never)]
pub(in crate::heap) fn visit<R>(work: impl FnOnce(&Trip) -> R) -> R {
    prepare_for_fork();
    let (lock, trip) = CACHES.enter(current());
    let result = work(&trip);
    drop(lock);
    end(trip);
    result
}

/// Every way into the heap's locks calls this first.
pub(super) fn prepare_for_fork() {
    hold_across_fork::<Heap>();
}

impl ForkLocks for Heap {
    const BIT: u8 = 4;

    fn hold_all() {
        HEAP.background.thread.hold();
        CACHES.hold_for_fork();
    }

    unsafe fn release_all() {
        // SAFETY: this is the forking thread, and it is not inside the heap.
        unsafe {
            CACHES.release_after_fork();
            HEAP.background.thread.release();
        }
    }

    fn forget_other_threads() {
        HEAP.background.forget();
        CACHES.forget_threads_but(current());
    }
}
