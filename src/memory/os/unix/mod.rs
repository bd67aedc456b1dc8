//! Linux and Apple's systems.

mod memory;
mod threads;

use core::ptr;
use core::time::Duration;

pub(crate) use memory::{MAPS_MEMORY, PURGE_ZEROES};
pub(super) use memory::{commit, discard, is_resident, occupy, page_size, purge, reserve, unmap};
pub(crate) use threads::{ExitHook, Thread};
pub(super) use threads::{fence_other_threads, prepare_fences, processors};

#[inline]
fn read(clock: libc::clockid_t) -> libc::timespec {
    // SAFETY: all zeros is a valid `timespec`, which the call fills in or leaves alone.
    unsafe {
        let mut time: libc::timespec = core::mem::zeroed();
        libc::clock_gettime(clock, &raw mut time);
        time
    }
}

#[inline]
pub(super) fn milliseconds() -> u32 {
    #[cfg(target_os = "linux")]
    let time = read(libc::CLOCK_MONOTONIC_COARSE);
    #[cfg(target_vendor = "apple")]
    let time = read(libc::CLOCK_MONOTONIC_RAW_APPROX);
    (time.tv_sec as u32).wrapping_mul(1000).wrapping_add(time.tv_nsec as u32 / 1_000_000)
}

pub(super) fn precise_time() -> Duration {
    let time = read(libc::CLOCK_MONOTONIC);
    Duration::from_secs(time.tv_sec as u64)
        .saturating_add(Duration::from_nanos(time.tv_nsec as u64))
}

/// Unlike std's sleep, this cannot panic. `duration` is under a second.
pub(super) fn sleep(duration: Duration) {
    // SAFETY: all zeros is a valid `timespec`, and the remainder may be null.
    unsafe {
        let mut time: libc::timespec = core::mem::zeroed();
        time.tv_nsec = duration.subsec_nanos() as _;
        libc::nanosleep(&raw const time, ptr::null_mut());
    }
}

pub(super) fn write_stderr(mut text: &[u8]) {
    while !text.is_empty() {
        // SAFETY: the pointer and length are a slice's.
        let written = unsafe { libc::write(libc::STDERR_FILENO, text.as_ptr().cast(), text.len()) };
        match usize::try_from(written).ok().and_then(|written| text.get(written..)) {
            Some(rest) if rest.len() < text.len() => text = rest,
            _ => return,
        }
    }
}

pub(super) fn at_unload(callback: extern "C" fn()) {
    // SAFETY: the callback is a safe function. In a shared library, `atexit` runs it at `dlclose`.
    unsafe { libc::atexit(callback) };
}
