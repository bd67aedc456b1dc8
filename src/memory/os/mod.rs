//! The only module that talks to the operating system.

#[cfg(feature = "__testing")]
pub(crate) mod faults;
mod last_error;
#[cfg_attr(any(target_os = "linux", target_vendor = "apple"), path = "unix.rs")]
#[cfg_attr(windows, path = "windows.rs")]
#[cfg_attr(not(any(target_os = "linux", target_vendor = "apple", windows)), path = "other.rs")]
mod platform;
mod system;

use core::ptr::NonNull;

pub(crate) use last_error::{keeping_last_error, with_local};
pub(crate) use platform::{
    ExitHook, MAPS_MEMORY, advise_huge_pages, at_unload, reuse, unmap, write_stderr,
};
pub(crate) use system::SystemAllocator;

/// A time on a coarse, monotonic clock that wraps.
#[derive(Clone, Copy)]
pub(crate) struct Instant(u32);

impl Instant {
    pub(crate) const ZERO: Self = Self(0);

    #[inline]
    pub(crate) fn now() -> Self {
        Self(platform::milliseconds())
    }

    pub(crate) fn millis_since(self, earlier: Self) -> u32 {
        self.0.wrapping_sub(earlier.0)
    }

    #[cfg(test)]
    pub(crate) fn from_millis(millis: u32) -> Self {
        Self(millis)
    }
}

pub(crate) fn page_size() -> usize {
    #[cfg(feature = "__testing")]
    if let Some(size) = faults::page_size() {
        return size;
    }
    platform::page_size()
}

/// Maps `len` zeroed bytes, a whole number of pages, at a power-of-two alignment.
pub(crate) fn map(len: usize, align: usize) -> Option<NonNull<u8>> {
    #[cfg(feature = "__testing")]
    if faults::refuses(faults::Request::Map(len)) {
        return None;
    }
    keeping_last_error(|| platform::map(len, align))
}

/// Gives back the physical memory of the whole pages in a range, and returns how many bytes.
///
/// # Safety
/// The range is mapped and holds nothing of value. Call `reuse` before touching it again.
pub(crate) unsafe fn purge(start: NonNull<u8>, len: usize) -> usize {
    let page = page_size();
    let lead = start.addr().get().wrapping_neg() & (page - 1);
    let whole = len.saturating_sub(lead) & !(page - 1);
    // SAFETY: the pages lie inside the caller's range.
    if whole > 0 && keeping_last_error(|| unsafe { platform::purge(start.add(lead), whole) }) {
        whole
    } else {
        0
    }
}

pub(crate) fn yield_now() {
    keeping_last_error(std::thread::yield_now);
}

/// `duration` is under a second.
pub(crate) fn sleep(duration: core::time::Duration) {
    keeping_last_error(|| platform::sleep(duration));
}

/// Registers handlers for `fork`, where there is such a thing. False if it should be tried again.
pub(crate) fn at_fork(
    _before: extern "C" fn(),
    _parent: extern "C" fn(),
    _child: extern "C" fn(),
) -> bool {
    #[cfg(all(
        unix,
        not(any(
            target_family = "wasm",
            target_os = "espidf",
            target_os = "horizon",
            target_os = "l4re",
            target_os = "nuttx",
            target_os = "vita"
        ))
    ))]
    {
        type Handler = extern "C" fn();
        // SAFETY: this is POSIX's signature. The handlers are safe functions, which the C library
        // forgets if they are unloaded.
        unsafe extern "C" {
            safe fn pthread_atfork(
                before: Handler,
                parent: Handler,
                child: Handler,
            ) -> core::ffi::c_int;
        }
        if keeping_last_error(|| pthread_atfork(_before, _parent, _child)) != 0 {
            return false;
        }
    }
    true
}
