//! Picks each of a stream of units with the same chance, for the price of a countdown.
//!
//! The profiler's units are bytes, and a debugging allocator's are allocations.

use core::cell::Cell;
use core::num::NonZeroUsize;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::memory::os::{Instant, with_local};

/// A chance of one in so many.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Odds(NonZeroUsize);

impl Odds {
    /// Zero is taken for one.
    #[inline]
    pub(crate) const fn one_in(units: usize) -> Self {
        Self(NonZeroUsize::MIN.saturating_add(units.saturating_sub(1)))
    }

    /// How many units to pass over before the next pick. The gaps are geometric, so a countdown may
    /// be thrown away and drawn again at any time without favouring any unit.
    #[inline(never)]
    pub(crate) fn gap(self) -> usize {
        (uniform(random_bits()).ln() / self.log_of_a_miss()) as usize
    }

    fn log_of_a_miss(self) -> f64 {
        // The logarithm of zero would set `errno`.
        if self.0.get() == 1 { f64::NEG_INFINITY } else { (-1.0 / self.0.get() as f64).ln_1p() }
    }
}

#[cfg(feature = "profile")]
impl Odds {
    pub(crate) const fn mean(self) -> usize {
        self.0.get()
    }

    /// Draws whether any of so many units is picked, with that chance multiplied by `boost`.
    #[inline(always)]
    pub(crate) fn picks_among(self, units: usize, boost: usize) -> bool {
        // The chance is at most `units / mean`, which settles nearly every draw in integers.
        let bits = random_bits();
        let below = ((u128::from(bits) * self.mean() as u128) >> u64::BITS) as usize;
        below < units.saturating_mul(boost)
            && uniform(bits) <= self.of_a_pick_among(units) * boost as f64
    }

    /// The chance that at least one of so many units is picked.
    pub(crate) fn of_a_pick_among(self, units: usize) -> f64 {
        -(units.max(1) as f64 * self.log_of_a_miss()).exp_m1()
    }
}

/// A number in (0, 1].
fn uniform(bits: u64) -> f64 {
    ((bits >> 11) + 1) as f64 / (1u64 << 53) as f64
}

/// The next output of the thread's SplitMix64.
#[inline(always)]
fn random_bits() -> u64 {
    std::thread_local! {
        /// Zero until the thread's first draw.
        static STATE: Cell<u64> = const { Cell::new(0) };
    }
    let advance = |state: &Cell<u64>| {
        let last =
            if state.get() == 0 { seed(core::ptr::from_ref(state).addr()) } else { state.get() };
        state.set(last.wrapping_add(0x9e37_79b9_7f4a_7c15));
        state.get()
    };
    let mix = |bits: u64, shift: u32, odd: u64| (bits ^ bits >> shift).wrapping_mul(odd);
    let state = with_local(&STATE, advance).unwrap_or(1);
    mix(mix(state, 30, 0xbf58_476d_1ce4_e5b9), 27, 0x94d0_49bb_1331_11eb)
}

/// Differs between runs, and between threads that reuse one address.
#[cold]
fn seed(address: usize) -> u64 {
    static THREADS: AtomicU32 = AtomicU32::new(1);
    let time = u64::from(Instant::now().millis_since(Instant::ZERO));
    address as u64 ^ time << 16 ^ u64::from(THREADS.fetch_add(1, Relaxed)) << 48
}
