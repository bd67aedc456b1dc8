//! Advice for huge pages.
//!
//! A huge page is faulted in several times faster than its small pages, but one written byte makes all
//! of it resident. So new memory gets them if it is for small blocks or for a buffer that has grown,
//! which are dense. Any other buffer gets them only if it is long, and not for its start.
//!
//! Advice is never left on vacant memory, where khugepaged would fill in what was released.

use core::ptr::NonNull;

use super::address_map::SLICE;
use crate::block::annotate;
use crate::memory::Lock;
use crate::memory::os::huge_pages::{self, advise};

pub(super) const HUGE_PAGE: usize = huge_pages::BYTES;
pub(super) const HUGE_PAGE_SLICES: usize = SLICE.within(HUGE_PAGE);
/// A range of this length is sure to hold a whole huge page.
pub(super) const LONG: usize = 2 * HUGE_PAGE;

/// Whether the program is expected to touch all of some memory.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::heap) enum Density {
    Dense,
    Unknown,
}

/// The whole huge pages in a range after its first `skip` bytes, if there are any.
pub(super) fn within(memory: NonNull<[u8]>, skip: usize) -> Option<NonNull<[u8]>> {
    let lead = (memory.addr().get() + skip).wrapping_neg() % HUGE_PAGE + skip;
    let len = memory.len().checked_sub(lead).filter(|&len| len >= HUGE_PAGE)?;
    let start = NonNull::new(memory.cast::<u8>().as_ptr().wrapping_add(lead))?;
    Some(NonNull::slice_from_raw_parts(start, len / HUGE_PAGE * HUGE_PAGE))
}

/// Faults in huge pages now, so that the advice need not stay.
///
/// # Safety
/// The pages are the caller's, and hold nothing of value.
pub(super) unsafe fn populate(pages: NonNull<[u8]>) {
    advise(pages, true);
    for offset in (0..pages.len()).step_by(HUGE_PAGE) {
        // SAFETY: passed on to the caller.
        unsafe {
            let page = pages.cast::<u8>().add(offset);
            annotate::with_access(page, 1, || page.write_volatile(0));
        }
    }
    advise(pages, false);
}

/// The ranges that have advice, newest first. Each is a mapping of its own, so only a few keep it.
///
/// Invariant: each is part of a live large block.
pub(super) struct Advised(Lock<Ranges>);

struct Ranges([Option<NonNull<[u8]>>; 16]);

// SAFETY: the ranges are only named to the operating system.
unsafe impl Send for Ranges {}

impl Advised {
    pub(super) const fn new() -> Self {
        Self(Lock::new(Ranges([None; _])))
    }

    /// Lets huge pages be faulted in as a large block is filled.
    pub(super) fn offer(&self, pages: NonNull<[u8]>) {
        let mut ranges = self.0.lock();
        let oldest = ranges.0.iter_mut().try_fold(pages, |newer, place| place.replace(newer));
        oldest.inspect(|&oldest| advise(oldest, false));
        advise(pages, true);
    }

    /// Withdraws the advice from each range whose address is picked.
    pub(super) fn withdraw(&self, picks: impl Fn(usize) -> bool) {
        for place in &mut self.0.lock().0 {
            place.take_if(|pages| picks(pages.addr().get())).inspect(|&pages| advise(pages, false));
        }
    }
}
