//! Picks a random one in N allocations, for the price of a countdown.

use core::cell::Cell;

use crate::memory::os::Instant;

std::thread_local! {
    /// How many allocations to pass over before the next pick.
    static COUNTDOWN: Cell<u32> = const { Cell::new(0) };
    /// Zero until the thread's first draw.
    static RANDOM: Cell<u64> = const { Cell::new(0) };
}

/// Whether to pass over this allocation. If not, call `draw`.
#[inline(always)]
pub(super) fn skip() -> bool {
    let count_down = |left: &Cell<u32>| left.get().checked_sub(1).map(|n| left.set(n)).is_some();
    COUNTDOWN.try_with(count_down).unwrap_or(true)
}

/// Restarts the countdown, and says whether to pick this allocation.
pub(super) fn draw(one_in: u32) -> bool {
    let draw = |random: &Cell<u64>| {
        let is_first = random.get() == 0;
        if is_first {
            random.set(seed(core::ptr::from_ref(random).addr()));
        }
        // The gaps are geometric, so every allocation has the same chance, a thread's first included.
        let gap = || (uniform(random).ln() / (-1.0 / f64::from(one_in)).ln_1p()) as u32;
        match if is_first { gap() } else { 0 }.checked_sub(1) {
            Some(left) => (false, left),
            None => (true, gap()),
        }
    };
    let Ok((pick, left)) = RANDOM.try_with(draw) else { return false };
    let _ = COUNTDOWN.try_with(|countdown| countdown.set(left));
    pick
}

/// Differs between runs, and between threads that reuse one address.
fn seed(address: usize) -> u64 {
    use core::sync::atomic::{AtomicU32, Ordering::Relaxed};
    static THREADS: AtomicU32 = AtomicU32::new(1);
    let time = u64::from(Instant::now().millis_since(Instant::ZERO));
    address as u64 ^ time << 16 ^ u64::from(THREADS.fetch_add(1, Relaxed)) << 48
}

/// A number in (0, 1], by SplitMix64.
fn uniform(state: &Cell<u64>) -> f64 {
    state.update(|state| state.wrapping_add(0x9e37_79b9_7f4a_7c15));
    let mixed = [(30, 0xbf58_476d_1ce4_e5b9), (27, 0x94d0_49bb_1331_11eb)]
        .into_iter()
        .fold(state.get(), |bits, (shift, odd)| (bits ^ bits >> shift).wrapping_mul(odd));
    ((mixed >> 32) + 1) as f64 / (1u64 << 32) as f64
}
