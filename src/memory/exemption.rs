//! Work that must succeed however full the heap is: writing a profile, and the limit's handler.

use core::cell::Cell;

use super::os::with_local;

std::thread_local!(static IS_EXEMPT: Cell<bool> = const { Cell::new(false) });

/// Runs `work`, in which this thread's new memory is not the heap's, nor charged to its limit.
#[inline(never)]
pub(crate) fn beyond_limit<R>(work: impl FnOnce() -> R) -> R {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            with_local(&IS_EXEMPT, |flag| flag.set(self.0));
        }
    }
    let _restore = with_local(&IS_EXEMPT, |flag| Restore(flag.replace(true)));
    work()
}

#[inline(never)]
pub(crate) fn is_beyond_limit() -> bool {
    with_local(&IS_EXEMPT, Cell::get) == Some(true)
}
