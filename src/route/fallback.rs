//! Requests that a pool does not serve itself.

use core::alloc::{GlobalAlloc, Layout};
use core::ptr::NonNull;

use super::plausible::is_plausible;
use super::pooled::{Fallback, Pooled, Request};
use crate::report::{Fault, MisuseKind};

/// Runs a request that adds `added` bytes to the fallback's, and keeps the books.
fn forward(
    pool: &impl Pooled,
    layout: Layout,
    added: usize,
    request: impl FnOnce() -> *mut u8,
) -> Option<NonNull<[u8]>> {
    if pool.limit().is_some_and(|limit| !limit.charge(added)) {
        return None;
    }
    let Some(start) = NonNull::new(request()) else {
        pool.limit().inspect(|limit| limit.refund(added));
        return None;
    };
    pool.ledger().count_forwarded(added);
    Some(NonNull::slice_from_raw_parts(start, layout.size()))
}

/// How much of a block of the fallback's is in the pool's books: none, if it is known to be foreign.
fn counted_bytes(fallback: &impl Fallback, ptr: *mut u8, layout: Layout) -> usize {
    if fallback.may_have_served(ptr.addr()) { layout.size() } else { 0 }
}

fn count_returned(pool: &impl Pooled, bytes: usize) {
    let counted = pool.ledger().count_returned(bytes);
    pool.limit().inspect(|limit| limit.refund(counted));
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
    forward(pool, request.layout, request.layout.size(), || unsafe { fallback.serve(request) })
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
    new: Layout,
) -> Option<NonNull<[u8]>> {
    let fallback = pool.fallback()?;
    // SAFETY: passed on to the caller.
    let request = || unsafe { fallback.realloc(ptr, old, new.size()) };
    let counted = counted_bytes(fallback, ptr, old);
    let resized = forward(pool, new, new.size().saturating_sub(counted), request)?;
    count_returned(pool, counted.saturating_sub(new.size()));
    Some(resized)
}
