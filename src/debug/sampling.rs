//! Picks a random one in N allocations.

use core::cell::Cell;

use crate::memory::os::with_local;
use crate::report::Odds;

std::thread_local! {
    /// How many allocations to pass over before the next pick.
    static COUNTDOWN: Cell<usize> = const { Cell::new(0) };
    static HAS_DRAWN: Cell<bool> = const { Cell::new(false) };
}

/// Whether to pass over this allocation. If not, call `draw`.
#[inline(always)]
pub(super) fn skip() -> bool {
    let count_down = |left: &Cell<usize>| left.get().checked_sub(1).map(|n| left.set(n)).is_some();
    with_local(&COUNTDOWN, count_down).unwrap_or(true)
}

/// Restarts the countdown, and says whether to pick this allocation.
pub(super) fn draw(one_in: u32) -> bool {
    let odds = Odds::one_in(one_in as usize);
    // A thread's first allocation has the same chance as any other.
    let is_first = with_local(&HAS_DRAWN, |drawn| !drawn.replace(true)) == Some(true);
    let passed_over = if is_first { odds.gap().checked_sub(1) } else { None };
    with_local(&COUNTDOWN, |left| left.set(passed_over.unwrap_or_else(|| odds.gap())));
    passed_over.is_none()
}
