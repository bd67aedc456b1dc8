//! Requests that a pool does not serve itself.

use core::alloc::{GlobalAlloc, Layout};
use core::ptr::NonNull;

use super::plausible::is_plausible;
use super::pooled::{Fallback, Pooled, Request};
use super::raw::Zeroing;
use crate::memory::Charge;
use crate::memory::atomic::{Ordering::Relaxed, take_from};
use crate::report::{Fault, MisuseKind};

/// Makes a call that adds `added` bytes to the fallback's, and keeps the books.
///
/// # Safety
/// The call returns null, or a block of the fallback's for the request.
unsafe fn forward(
    pool: &impl Pooled,
    request: Request,
    added: usize,
    call: impl FnOnce() -> *mut u8,
) -> Option<NonNull<[u8]>> {
    let fallback = pool.fallback().filter(|fallback| fallback.may_grant(added))?;
    let charged = if pool.is_exempt(request.layout.size()) { 0 } else { added };
    let charge = match pool.limit() {
        Some(limit) => Some(limit.reserve(charged, request.credit)?),
        None => None,
    };
    let start = NonNull::new(call())?;
    charge.into_iter().for_each(Charge::confirm);
    pool.ledger().count_forwarded(charged);
    pool.limit().filter(|_| charged < added).map(|limit| limit.exempt.fetch_add(added, Relaxed));
    // SAFETY: passed on to the caller.
    unsafe { fallback.note_served(start, request) };
    Some(NonNull::slice_from_raw_parts(start, request.layout.size()))
}

/// How much of a block of the fallback's is in the pool's books: none, if it is known to be foreign.
fn counted_bytes(fallback: &impl Fallback, ptr: *mut u8, layout: Layout) -> usize {
    if fallback.may_have_served(ptr.addr()) { layout.size() } else { 0 }
}

/// A block does not show whether it was exempt. So its bytes come off the likelier count, and the rest
/// off the other, which keeps their sum true.
fn count_returned(pool: &impl Pooled, bytes: usize) {
    let from_exempt = |bytes| pool.limit().map_or(0, |limit| take_from(&limit.exempt, bytes));
    let rest = bytes - if pool.is_exempt(bytes) { from_exempt(bytes) } else { 0 };
    let charged = pool.ledger().count_returned(rest);
    from_exempt(rest - charged);
    pool.limit().inspect(|limit| limit.refund(charged));
}

/// Whether a pointer from outside the pool may go to the fallback.
pub(super) fn admit<P: Pooled>(pool: &P, address: usize, layout: Layout) -> Result<(), Fault> {
    let never_forwarded = P::OWNS_ITS_CLASSES && pool.class_of(layout).is_some();
    if !is_plausible(address, layout.align()) {
        Err(Fault::new(MisuseKind::InvalidPointer, address))
    } else if never_forwarded || pool.fallback().is_none() {
        Err(Fault::new(MisuseKind::WrongPool, address))
    } else {
        Ok(())
    }
}

/// # Safety
/// The size is not zero.
#[inline(never)]
pub(super) unsafe fn allocate(pool: &impl Pooled, request: Request) -> Option<NonNull<[u8]>> {
    let fallback = pool.fallback()?;
    // SAFETY: passed on to the caller.
    unsafe {
        forward(pool, request, request.layout.size(), || match request.zeroing {
            Zeroing::Uninitialised => fallback.alloc(request.layout),
            Zeroing::Zeroed => fallback.alloc_zeroed(request.layout),
        })
    }
}

/// # Safety
/// The block is the fallback's, and has this layout.
#[inline(never)]
pub(super) unsafe fn deallocate(pool: &impl Pooled, ptr: *mut u8, layout: Layout) {
    if let Some(fallback) = pool.fallback() {
        let counted = counted_bytes(fallback, ptr, layout);
        // SAFETY: passed on to the caller.
        unsafe { fallback.dealloc(ptr, layout) };
        count_returned(pool, counted);
    }
}

/// # Safety
/// As for `deallocate`. The new size is not zero, and the alignments are equal.
#[inline(never)]
pub(super) unsafe fn reallocate(
    pool: &impl Pooled,
    ptr: *mut u8,
    old: Layout,
    request: Request,
) -> Option<NonNull<[u8]>> {
    let (fallback, size) = (pool.fallback()?, request.layout.size());
    let counted = counted_bytes(fallback, ptr, old);
    // Nothing is given up beside what `counted` stands for.
    let request = Request { credit: 0, ..request };
    // SAFETY: passed on to the caller.
    let resized = unsafe {
        forward(pool, request, size.saturating_sub(counted), || fallback.realloc(ptr, old, size))
    }?;
    count_returned(pool, counted.saturating_sub(size));
    Some(resized)
}
