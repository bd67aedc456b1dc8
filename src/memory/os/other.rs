//! Any other target with std. No memory is mapped, so `PoolAlloc` forwards every request.

use core::ffi::c_void;
use core::ptr::NonNull;
use core::time::Duration;
use std::io::Write;

pub(crate) const MAPS_MEMORY: bool = false;

pub(super) fn page_size() -> usize {
    1
}

pub(super) fn map(_len: usize, _align: usize) -> Option<NonNull<u8>> {
    None
}

pub(crate) unsafe fn unmap(_start: NonNull<u8>, _len: usize) {}

pub(super) unsafe fn purge(_start: NonNull<u8>, _len: usize) -> bool {
    false
}

pub(crate) unsafe fn reuse(_start: NonNull<u8>, _len: usize) -> bool {
    false
}

pub(crate) fn advise_huge_pages(_start: NonNull<u8>, _len: usize, _wanted: bool) {}

pub(super) fn milliseconds() -> u32 {
    0
}

/// std's sleep panics on some targets without threads, where no lock is ever contended.
pub(crate) fn sleep(duration: Duration) {
    if cfg!(unix) {
        std::thread::sleep(duration);
    } else {
        std::thread::yield_now();
    }
}

pub(crate) fn write_stderr(text: &[u8]) {
    let _ = std::io::stderr().write_all(text);
}

pub(crate) fn at_unload(_callback: extern "C" fn()) {}

pub(crate) struct ExitHook;

impl ExitHook {
    pub(crate) const fn new() -> Self {
        Self
    }

    pub(crate) unsafe fn arm(
        &mut self,
        _callback: unsafe extern "C" fn(*mut c_void),
        _value: NonNull<c_void>,
    ) -> bool {
        false
    }

    pub(crate) fn close(&mut self) {}
}
