//! Which of a lock-free pool's stacks a thread uses. It is only a hint: any thread may use any stack.

/// As many as have a cache line each within the bytes that a `Buffer` is promised to need. Loom has
/// fewer, so that its three threads both share a stack and use different ones.
pub(super) const STRIPES: usize = if cfg!(blockpool_loom) { 2 } else { 4 };

#[cfg(all(feature = "std", not(blockpool_loom)))]
std::thread_local!(static OWN: core::cell::Cell<usize> = const { core::cell::Cell::new(0) });

// Starting apart spares a model the contention that would first have to part its threads.
#[cfg(blockpool_loom)]
loom::lazy_static!(static ref THREADS: core::sync::atomic::AtomicUsize = Default::default(););
#[cfg(blockpool_loom)]
loom::thread_local!(static OWN: core::cell::Cell<usize> =
    THREADS.fetch_add(1, core::sync::atomic::Ordering::Relaxed).into());

/// Never inlined, lest a coroutine that moves to another thread keep the thread-local's address.
#[cfg(feature = "std")]
#[inline(never)]
pub(super) fn own() -> usize {
    OWN.try_with(core::cell::Cell::get).unwrap_or(0)
}

/// Moves the calling thread on from a stack where it has met another.
#[cfg(feature = "std")]
#[cold]
#[inline(never)]
pub(super) fn move_on() {
    let _ = OWN.try_with(|own| own.set(own.get().wrapping_add(1)));
}

/// Without thread-locals, threads are told apart by where their call stacks are.
#[cfg(not(feature = "std"))]
#[inline]
pub(super) fn own() -> usize {
    let local = 0u8;
    (((&raw const local).addr() >> 12) as u32).wrapping_mul(0x9e37_79b9) as usize >> 24
}

#[cfg(not(feature = "std"))]
pub(super) fn move_on() {}

#[cfg(blockpool_loom)]
impl super::LockFree {
    /// Lets a model choose the calling thread's stripe.
    pub fn use_stripe(stripe: usize) {
        OWN.with(|own| own.set(stripe));
    }

    /// Makes the calling thread yield after each stripe that it finds empty. Loom does not try a
    /// switch there unasked, since it misses races between a load and a later compare-and-swap.
    pub fn look_slowly() {
        IS_SLOW.with(|is_slow| is_slow.set(true));
    }
}

#[cfg(blockpool_loom)]
loom::thread_local!(static IS_SLOW: core::cell::Cell<bool> = false.into());

#[cfg(blockpool_loom)]
pub(super) fn after_a_look() {
    if IS_SLOW.with(core::cell::Cell::get) {
        loom::thread::yield_now();
    }
}
