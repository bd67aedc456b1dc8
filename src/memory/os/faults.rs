//! Lets the crate's own tests make the operating system refuse memory.

use core::cell::Cell;
use core::sync::atomic::{AtomicUsize, Ordering};

use super::last_error::with_local;

/// A request for this many bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request {
    /// A mapping: a chunk, a thread cache or part of the address map.
    Map(usize),
    /// An allocation or reallocation by the system allocator.
    System(usize),
}

type Refusal = Option<fn(Request) -> bool>;

std::thread_local! {
    static REFUSAL: Cell<Refusal> = const { Cell::new(None) };
}

static PAGE_SIZE: AtomicUsize = AtomicUsize::new(0);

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

pub(super) fn page_size() -> Option<usize> {
    Some(PAGE_SIZE.load(Ordering::Relaxed)).filter(|&size| size != 0)
}

pub(super) fn refuses(request: Request) -> bool {
    with_local(&REFUSAL, Cell::get).flatten().is_some_and(|refusal| refusal(request))
}
