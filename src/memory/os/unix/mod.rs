//! Linux and Apple's systems.

mod memory;
mod threads;

use core::ptr;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use core::time::Duration;

pub(crate) use memory::MAPS_MEMORY;
pub(super) use memory::{
    address_space, commit, occupy, open, page_size, purge, purge as discard, reserve, unmap,
};
pub(crate) use threads::{CAN_FENCE, ExitHook, Thread};
pub(super) use threads::{fence_other_threads, prepare_fence, processors};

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

/// Makes calls at which `pthread_cancel` could otherwise end the thread, as it never does in `malloc`.
pub(super) fn uncancellable<R>(calls: impl FnOnce() -> R) -> R {
    const DISABLE: libc::c_int = cfg!(target_os = "linux") as libc::c_int;
    // SAFETY: this is POSIX's signature, which the libc crate lacks.
    unsafe extern "C" {
        safe fn pthread_setcancelstate(new: libc::c_int, old: &mut libc::c_int) -> libc::c_int;
    }
    let mut before = DISABLE;
    pthread_setcancelstate(DISABLE, &mut before);
    let result = calls();
    pthread_setcancelstate(before, &mut 0);
    result
}

/// Unlike std's sleep, this cannot panic. `duration` is under a second.
pub(super) fn sleep(duration: Duration) {
    // SAFETY: all zeros is a valid `timespec`, and the remainder may be null.
    unsafe {
        let mut time: libc::timespec = core::mem::zeroed();
        time.tv_nsec = duration.subsec_nanos() as _;
        uncancellable(|| libc::nanosleep(&raw const time, ptr::null_mut()));
    }
}

static IS_EXITING: AtomicBool = AtomicBool::new(false);

/// `exit` calls these handlers before a library's destructors, and `dlclose` calls them after.
pub(super) fn watch_for_exit() {
    extern "C" fn on_exit() {
        IS_EXITING.store(true, Relaxed);
    }
    // SAFETY: the handler is a safe function.
    unsafe { libc::atexit(on_exit) };
}

// SAFETY: the loader calls each pointer in this section as a C function. Apple's never unloads a library
// that has thread-locals.
#[cfg_attr(target_os = "linux", unsafe(link_section = ".fini_array"))]
#[used]
static DESTRUCTOR: extern "C" fn() = {
    extern "C" fn destruct() {
        super::UNLOAD.get().inspect(|callback| callback(!IS_EXITING.load(Relaxed)));
    }
    destruct
};
