//! Lets the crate's own tests watch the operating system, and make it refuse.

use core::cell::Cell;
use core::sync::atomic::Ordering;

use super::last_error::with_local;
use super::{PAGE_SIZE, Request};

type Refusal = Option<fn(Request) -> bool>;

std::thread_local! {
    static REFUSAL: Cell<Refusal> = const { Cell::new(None) };
    static IS_UNDER_LOCK: Cell<bool> = const { Cell::new(false) };
}

/// Refuses the calling thread's requests for which `refusal` returns true.
///
/// # Safety
/// `refusal` neither allocates nor panics.
pub unsafe fn refuse_requests(refusal: Refusal) {
    REFUSAL.set(refusal);
}

/// Pretends that pages are larger than they are.
///
/// # Safety
/// `size` is a power of two no smaller than the real page size, and nothing was allocated yet from
/// a `PoolAlloc`.
pub unsafe fn pretend_page_size(size: usize) {
    PAGE_SIZE.store(size, Ordering::Relaxed);
}

pub(super) fn refuses(request: Request) -> bool {
    with_local(&REFUSAL, Cell::get).flatten().is_some_and(|refusal| refusal(request))
}

/// While it lives, a system call or a second one of these aborts.
pub(crate) struct UnderLock;

impl UnderLock {
    pub(crate) fn new() -> Self {
        forbid_under_lock();
        with_local(&IS_UNDER_LOCK, |flag| flag.set(true));
        Self
    }
}

impl Drop for UnderLock {
    fn drop(&mut self) {
        with_local(&IS_UNDER_LOCK, |flag| flag.set(false));
    }
}

pub(super) fn forbid_under_lock() {
    if with_local(&IS_UNDER_LOCK, Cell::get) == Some(true) {
        super::write_stderr(
            b"blockpool: a system call or a second lock under a lock of the heap\n",
        );
        std::process::abort();
    }
}
