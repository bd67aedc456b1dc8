//! Windows.

use core::cell::Cell;
use core::ffi::c_void;
use core::ptr::{self, NonNull};
use core::time::Duration;
use std::io;
pub(super) use std::thread::sleep;

use windows_sys::Win32::System::LibraryLoader::{
    GET_MODULE_HANDLE_EX_FLAG_FROM_ADDRESS, GET_MODULE_HANDLE_EX_FLAG_PIN, GetModuleHandleExW,
};
use windows_sys::Win32::System::Memory::{
    MEM_COMMIT, MEM_DECOMMIT, MEM_RELEASE, MEM_RESERVE, MEM_RESET, PAGE_READWRITE, VirtualAlloc,
    VirtualFree, VirtualUnlock,
};
use windows_sys::Win32::System::SystemInformation::{GetSystemInfo, GetTickCount, SYSTEM_INFO};
use windows_sys::Win32::System::Threading::{
    ALL_PROCESSOR_GROUPS, FlushProcessWriteBuffers, GetActiveProcessorCount, GetCurrentProcess,
    GetProcessAffinityMask,
};

pub(crate) const MAPS_MEMORY: bool = true;
pub(crate) const CAN_FENCE: bool = true;

pub(super) fn page_size() -> usize {
    let mut info = SYSTEM_INFO::default();
    // SAFETY: `info` is writable.
    unsafe { GetSystemInfo(&raw mut info) };
    info.dwPageSize as usize
}

/// A mask covers one group of 64, so it counts only if it has been narrowed.
pub(super) fn processors() -> usize {
    let (mut own, mut all) = (0, 0);
    // SAFETY: the masks are writable, and stay equal if the call fails.
    unsafe {
        GetProcessAffinityMask(GetCurrentProcess(), &raw mut own, &raw mut all);
        (if own == all { GetActiveProcessorCount(ALL_PROCESSOR_GROUPS) } else { own.count_ones() })
            as usize
    }
}

pub(super) fn address_space() -> usize {
    usize::MAX
}

/// A reservation starts at a multiple of 64 KiB. A stricter alignment serves only huge pages, which
/// are not used here.
pub(super) fn reserve(len: usize, _align: usize, _offset: usize) -> Option<NonNull<u8>> {
    // SAFETY: a reservation at an address of the system's choice disturbs nothing.
    NonNull::new(unsafe { VirtualAlloc(ptr::null(), len, MEM_RESERVE, PAGE_READWRITE) }.cast())
}

pub(super) fn occupy(address: usize) {
    // SAFETY: the call fails if the address is in use.
    unsafe { VirtualAlloc(ptr::without_provenance(address), 1, MEM_RESERVE, PAGE_READWRITE) };
}

pub(super) unsafe fn unmap(start: NonNull<u8>, _len: usize) {
    // SAFETY: passed on to the caller.
    unsafe { VirtualFree(start.as_ptr().cast(), 0, MEM_RELEASE) };
}

pub(super) unsafe fn open(_memory: NonNull<[u8]>) -> bool {
    true
}

pub(super) unsafe fn commit(memory: NonNull<[u8]>) -> bool {
    // SAFETY: the range is ours, and pages that are already committed keep their contents.
    !unsafe { VirtualAlloc(memory.as_ptr().cast(), memory.len(), MEM_COMMIT, PAGE_READWRITE) }
        .is_null()
}

pub(super) unsafe fn purge(memory: NonNull<[u8]>) -> bool {
    // SAFETY: passed on to the caller.
    unsafe { VirtualFree(memory.as_ptr().cast(), memory.len(), MEM_DECOMMIT) != 0 }
}

pub(super) unsafe fn discard(memory: NonNull<[u8]>) -> bool {
    let (start, len) = (memory.as_ptr().cast(), memory.len());
    // SAFETY: passed on to the caller. Unlocking pages that are not locked takes them out of the
    // working set.
    unsafe {
        let is_reset = !VirtualAlloc(start, len, MEM_RESET, PAGE_READWRITE).is_null();
        VirtualUnlock(start, len);
        is_reset
    }
}

pub(super) fn prepare_fence() -> bool {
    true
}

pub(super) fn fence_other_threads() -> bool {
    // SAFETY: the call has no precondition.
    unsafe { FlushProcessWriteBuffers() };
    true
}

/// A thread of the allocator's own. A library cannot wait for a thread while it is being unloaded,
/// so starting one keeps the library loaded.
pub(crate) struct Thread;

impl Thread {
    pub(crate) fn spawn(body: fn()) -> io::Result<Self> {
        let flags = GET_MODULE_HANDLE_EX_FLAG_FROM_ADDRESS | GET_MODULE_HANDLE_EX_FLAG_PIN;
        let mut module = ptr::null_mut();
        // SAFETY: with these flags the name is any address in the module, and `module` is writable.
        if unsafe { GetModuleHandleExW(flags, body as *const u16, &raw mut module) } == 0 {
            return Err(io::Error::last_os_error());
        }
        std::thread::Builder::new().name("blockpool".into()).spawn(body).map(|_| Self)
    }

    pub(crate) fn join(self) {}
}

pub(super) fn precise_time() -> Duration {
    static START: std::sync::OnceLock<std::time::Instant> = std::sync::OnceLock::new();
    START.get_or_init(std::time::Instant::now).elapsed()
}

#[inline]
pub(super) fn milliseconds() -> u32 {
    // SAFETY: the call has no precondition.
    unsafe { GetTickCount() }
}

pub(super) fn watch_for_exit() {}

// SAFETY: the loader calls each pointer in these sections as a function of this type.
#[unsafe(link_section = ".CRT$XLY")]
#[used]
static DESTRUCTOR: extern "system" fn(*mut c_void, u32, *mut c_void) = {
    extern "system" fn on_event(_module: *mut c_void, reason: u32, _: *mut c_void) {
        const PROCESS_DETACH: u32 = 0;
        // An exiting process has killed its other threads, whatever locks they held.
        if reason == PROCESS_DETACH && !RtlDllShutdownInProgress() {
            super::UNLOAD.get().inspect(|callback| callback(true));
        }
    }
    on_event
};

// SAFETY: this is the function's signature, and it only reads a flag. windows-sys lacks it.
#[cfg_attr(not(target_arch = "x86"), link(name = "ntdll", kind = "raw-dylib"))]
#[cfg_attr(
    target_arch = "x86",
    link(name = "ntdll", kind = "raw-dylib", import_name_type = "undecorated")
)]
unsafe extern "system" {
    pub(crate) safe fn RtlDllShutdownInProgress() -> bool;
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
