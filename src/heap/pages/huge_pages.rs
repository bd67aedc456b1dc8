//! Advice for huge pages.
//!
//! A huge page is faulted in several times faster than its small pages, but one written byte makes all
//! of it resident. So they go to small blocks and growing buffers, and to new buffers while their thread
//! is seen to touch the ones that it gets. A long buffer gets them in any case, but not for its start.
//!
//! Advice is never left on vacant memory, where khugepaged would fill in what was released.

use core::cell::Cell;
use core::ptr::NonNull;

use super::address_map::SLICE;
use crate::block::annotate;
use crate::memory::os::huge_pages::{self, advise};
use crate::memory::{Lock, os};

pub(super) const HUGE_PAGE: usize = huge_pages::BYTES;
pub(super) const HUGE_PAGE_SLICES: usize = SLICE.within(HUGE_PAGE);
/// A range of this length is sure to hold a whole huge page.
pub(super) const LONG: usize = 2 * HUGE_PAGE;

/// What new memory is for.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::heap) enum Purpose {
    /// Small blocks, or a buffer that grows. Neither says anything about new buffers.
    Dense,
    Buffers,
}

/// What a thread has done with its buffers lately.
#[derive(Clone, Copy)]
struct Trial {
    /// The bytes that it has had on small pages since its count of faults was `faults`.
    small: usize,
    faults: usize,
    /// The bytes of huge pages that the last trial earned, and how many are left.
    earned: usize,
    left: usize,
}

std::thread_local! {
    static TRIAL: Cell<Trial> = const { Cell::new(Trial { small: 0, faults: 0, earned: 0, left: 0 }) };
}

fn with_trial(change: impl FnOnce(&mut Trial)) -> Option<Trial> {
    os::with_local(&TRIAL, |cell| {
        let mut trial = cell.get();
        change(&mut trial);
        cell.set(trial);
        trial
    })
}

/// Whether the calling thread's buffers count as dense. Huge pages hide what is touched, so they
/// alternate with trials on small ones. Each trial that is passed earns a longer stretch.
pub(super) fn fills_buffers() -> bool {
    /// The most that a thread which stops filling its buffers can lose.
    const MOST_EARNED: usize = 32 << 20;
    let conclude = |trial: &mut Trial| {
        if trial.small >= HUGE_PAGE {
            let faults = huge_pages::faults().wrapping_sub(trial.faults);
            let is_passed = faults >= trial.small / 2 / os::page_size();
            trial.earned = usize::from(is_passed) * MOST_EARNED.min(4 * (trial.earned + HUGE_PAGE));
            (trial.small, trial.left) = (0, trial.earned);
        }
    };
    with_trial(conclude).is_some_and(|trial| trial.left > 0)
}

/// Hears that the thread has had new memory for buffers, on small and on huge pages.
pub(super) fn note_buffers(small: usize, huge: usize) {
    with_trial(|trial| {
        if trial.left == 0 && trial.small == 0 {
            trial.faults = huge_pages::faults();
        }
        trial.small += if trial.left == 0 { small } else { 0 };
        trial.left = trial.left.saturating_sub(huge);
    });
}

/// The faults in a new chunk's header say nothing about the program.
pub(super) fn restart_trial() {
    with_trial(|trial| trial.small = 0);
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
/// Invariant: each is in a chunk, and starts in a live large block.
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
