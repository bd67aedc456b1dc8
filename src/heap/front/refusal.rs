//! What happens before a request is refused.

use core::alloc::Layout;
use core::ptr;

use super::reclaim;
use super::state::{CACHES, PAGES};
use crate::heap::pages::HUGE;
use crate::memory::atomic::AtomicPtr;
use crate::memory::atomic::Ordering::{Acquire, Release};
use crate::memory::{beyond_limit, is_beyond_limit, os};
use crate::route::Request;

/// Invariant: it is null or a `fn(Layout)`.
static HANDLER: AtomicPtr<()> = AtomicPtr::new(ptr::null_mut());

pub(super) fn set_handler(handler: Option<fn(Layout)>) {
    HANDLER.store(handler.map_or(ptr::null_mut(), |handler| handler as *mut ()), Release);
}

/// `None` if there is none to call. Being `extern "C"` turns a panic in the handler into an abort.
pub(super) fn call_handler(layout: Layout) -> Option<()> {
    extern "C" fn call(&(handler, layout): &(fn(Layout), Layout)) {
        let run = || os::keeping_last_error(|| beyond_limit(|| handler(layout)));
        #[cfg(feature = "profile")]
        let run = || crate::profile::session::interrupting(run);
        run();
    }
    // SAFETY: the static's invariant, and null is `None`.
    let handler: Option<fn(Layout)> = unsafe { core::mem::transmute(HANDLER.load(Acquire)) };
    let may_call = PAGES.limit.0.bytes().is_some() && !is_beyond_limit() && !CACHES.has_stopped();
    handler.filter(|_| may_call).map(|handler| call(&(handler, layout)))
}

/// Whether a block of this size goes to the system allocator, and is left out of the books.
#[inline(always)]
pub(super) fn is_exempt(size: usize) -> bool {
    PAGES.limit.0.bytes().is_some() && size <= HUGE && is_beyond_limit()
}

/// Whether a block that moves for this request is too large to have twice.
#[inline(always)]
pub(super) fn is_drained(request: Request) -> bool {
    request.old_size > 0 && request.layout.size() > HUGE
}

/// A try with the heap stopped and all that can go gone, so that a refusal is for good.
pub(super) fn last_try<R>(request: Request, attempt: impl Fn(Request) -> Option<R>) -> Option<R> {
    let (size, old_size) = (request.layout.size(), request.old_size);
    let is_shrink = size <= old_size;
    let beyond_the_heap = size.saturating_sub(old_size).saturating_sub(PAGES.most_reserved());
    if !is_shrink && size > PAGES.limit.0.most()
        || os::MAPS_MEMORY && !os::would_grant(beyond_the_heap)
    {
        return None;
    }
    let credit = if is_shrink { usize::MAX } else { usize::from(is_drained(request)) * old_size };
    reclaim::after_taking_back(|| {
        reclaim::release_vacant();
        attempt(Request { credit, ..request }).inspect(|_| {
            if credit > 0 {
                reclaim::release_vacant();
            }
        })
    })
}
