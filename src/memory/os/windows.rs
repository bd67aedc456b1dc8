//! Windows.

use core::cell::Cell;
use core::ffi::c_void;
use core::ptr::{self, NonNull};
use std::io::Write;
pub(crate) use std::thread::sleep;

use windows_sys::Win32::System::Memory::{
    MEM_COMMIT, MEM_DECOMMIT, MEM_RELEASE, MEM_RESERVE, PAGE_READWRITE, VirtualAlloc, VirtualFree,
};
use windows_sys::Win32::System::SystemInformation::{GetSystemInfo, GetTickCount, SYSTEM_INFO};

pub(crate) const MAPS_MEMORY: bool = true;

pub(super) fn page_size() -> usize {
    let mut info = SYSTEM_INFO::default();
    // SAFETY: `info` is writable.
    unsafe { GetSystemInfo(&raw mut info) };
    info.dwPageSize as usize
}

fn reserve(address: usize, len: usize, kind: u32) -> Option<NonNull<u8>> {
    // SAFETY: reserving fails where the range is in use, so it disturbs nothing.
    let start = unsafe {
        VirtualAlloc(ptr::without_provenance(address), len, MEM_RESERVE | kind, PAGE_READWRITE)
    };
    NonNull::new(start.cast())
}

pub(super) fn map(len: usize, align: usize) -> Option<NonNull<u8>> {
    // A reservation cannot be trimmed, so find a gap and then ask for its aligned part. Another
    // thread may take the gap in between.
    const ATTEMPTS: usize = 8;
    const GRANULARITY: usize = 64 << 10;
    if align <= GRANULARITY {
        return reserve(0, len, MEM_COMMIT);
    }
    (0..ATTEMPTS).find_map(|_| {
        let gap = reserve(0, len.checked_add(align)?, 0)?;
        // SAFETY: the reservation is ours and unused.
        unsafe { unmap(gap, 0) };
        reserve(gap.addr().get().next_multiple_of(align), len, MEM_COMMIT)
    })
}

/// # Safety
/// The range is a whole one from `map`, and is not used again.
pub(crate) unsafe fn unmap(start: NonNull<u8>, _len: usize) {
    // SAFETY: passed on to the caller.
    unsafe { VirtualFree(start.as_ptr().cast(), 0, MEM_RELEASE) };
}

/// # Safety
/// The range is whole mapped pages that hold nothing of value.
pub(super) unsafe fn purge(start: NonNull<u8>, len: usize) -> bool {
    // SAFETY: passed on to the caller.
    unsafe { VirtualFree(start.as_ptr().cast(), len, MEM_DECOMMIT) != 0 }
}

/// Makes a purged range usable again. False if there is no memory for it.
///
/// # Safety
/// The range came from `map`.
pub(crate) unsafe fn reuse(start: NonNull<u8>, len: usize) -> bool {
    // SAFETY: the range is ours, and pages that are already committed keep their contents.
    !unsafe { VirtualAlloc(start.as_ptr().cast(), len, MEM_COMMIT, PAGE_READWRITE) }.is_null()
}

/// Large pages need a privilege here and cannot be given back in part, so they are not used.
pub(crate) fn advise_huge_pages(_start: NonNull<u8>, _len: usize, _wanted: bool) {}

#[inline]
pub(super) fn milliseconds() -> u32 {
    // SAFETY: the call has no precondition.
    unsafe { GetTickCount() }
}

pub(crate) fn write_stderr(text: &[u8]) {
    let _ = std::io::stderr().write_all(text);
}

/// The loader stops calling a library's thread-local destructors once it is unloaded.
pub(crate) fn at_unload(_callback: extern "C" fn()) {}

// SAFETY: this is the function's signature, and it only reads a flag. windows-sys lacks it.
#[cfg_attr(not(target_arch = "x86"), link(name = "ntdll", kind = "raw-dylib"))]
#[cfg_attr(
    target_arch = "x86",
    link(name = "ntdll", kind = "raw-dylib", import_name_type = "undecorated")
)]
unsafe extern "system" {
    safe fn RtlDllShutdownInProgress() -> bool;
}

type Callback = unsafe extern "C" fn(*mut c_void);

/// Invariant: calling the function with the pointer is sound when this thread exits.
struct Armed(Cell<Option<(Callback, NonNull<c_void>)>>);

impl Drop for Armed {
    fn drop(&mut self) {
        // An exiting process runs this after killing its other threads, whatever locks they held.
        if let Some((callback, value)) = self.0.take()
            && !RtlDllShutdownInProgress()
        {
            // SAFETY: the struct's invariant.
            unsafe { callback(value.as_ptr()) };
        }
    }
}

std::thread_local! {
    static ARMED: Armed = const { Armed(Cell::new(None)) };
}

/// Calls back when a thread exits.
pub(crate) struct ExitHook;

impl ExitHook {
    pub(crate) const fn new() -> Self {
        Self
    }

    /// Arranges for `callback(value)` when this thread exits. False if that cannot be done.
    ///
    /// # Safety
    /// That call must be sound.
    pub(crate) unsafe fn arm(&mut self, callback: Callback, value: NonNull<c_void>) -> bool {
        let arm = |armed: &Armed| {
            let vacant = armed.0.get().is_none();
            if vacant {
                armed.0.set(Some((callback, value)));
            }
            vacant
        };
        ARMED.try_with(arm) == Ok(true)
    }

    pub(crate) fn close(&mut self) {}
}
