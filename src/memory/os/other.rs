//! Any other target with std. No memory is mapped, so `PoolAlloc` forwards every request.

use core::ffi::c_void;
use core::ptr::NonNull;
use core::time::Duration;
use std::io;

pub(crate) const MAPS_MEMORY: bool = false;
pub(crate) const CAN_FENCE: bool = false;

pub(super) fn page_size() -> usize {
    1
}

pub(super) use {page_size as address_space, page_size as processors};

pub(super) fn reserve(_len: usize, _align: usize, _offset: usize) -> Option<NonNull<u8>> {
    None
}

pub(super) fn occupy(_address: usize) {}

pub(super) unsafe fn unmap(_start: NonNull<u8>, _len: usize) {}

pub(super) unsafe fn commit(_memory: NonNull<[u8]>) -> bool {
    false
}

pub(super) use {commit as discard, commit as open, commit as purge};

pub(super) fn prepare_fence() -> bool {
    false
}

pub(super) use prepare_fence as fence_other_threads;

pub(crate) enum Thread {}

impl Thread {
    pub(crate) fn spawn(_body: fn()) -> io::Result<Self> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub(crate) fn join(self) {}
}

pub(super) fn precise_time() -> Duration {
    Duration::ZERO
}

pub(super) fn milliseconds() -> u32 {
    0
}

/// std's sleep panics on some targets without threads, where no lock is ever contended.
pub(super) fn sleep(duration: Duration) {
    if cfg!(unix) {
        std::thread::sleep(duration);
    } else {
        std::thread::yield_now();
    }
}

pub(super) fn watch_for_exit() {}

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
