//! Picks a random one in N allocations.

use core::cell::Cell;

use super::state;
use crate::memory::os::with_local;
use crate::sample::Odds;

std::thread_local! {
    /// How many allocations to pass over before the next pick.
    static COUNTDOWN: Cell<usize> = const { Cell::new(0) };
    static HAS_DRAWN: Cell<bool> = const { Cell::new(false) };
}

/// Runs `allocate` if the next allocation is to be passed over, and counts it if it succeeds.
#[inline(always)]
pub(super) fn if_passed_over<R>(allocate: impl FnOnce() -> Option<R>) -> Option<R> {
    let left = with_local(&COUNTDOWN, Cell::get)?.checked_sub(1)?;
    allocate().inspect(|_| {
        with_local(&COUNTDOWN, |countdown| countdown.set(left));
    })
}

/// Counts an allocation, and says whether it is picked.
pub(super) fn pick(one_in: u32) -> bool {
    let odds = Odds::one_in(one_in as usize);
    let set = |left| with_local(&COUNTDOWN, |countdown| countdown.set(left));
    if with_local(&HAS_DRAWN, |drawn| drawn.replace(true)) == Some(false) {
        // The thread's first pick may come while it names a stack, when forks wait for it.
        state::prepare_for_fork();
        set(odds.gap());
    }
    if_passed_over(|| Some(())).is_none() && set(odds.gap()).is_some()
}
