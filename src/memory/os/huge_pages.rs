//! Transparent huge pages, which only Linux has.
//!
//! Windows's large pages need a privilege and cannot be given back in part, so they are not used.

use core::ptr::NonNull;
use core::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed};

pub(crate) const BYTES: usize = 2 << 20;

/// The bits of `SETTINGS`, which is zero until the environment and the kernel have been asked.
const KNOWN: u8 = 1;
const AVAILABLE: u8 = 2;
/// The kernel uses huge pages unless it is told not to.
const UNASKED: u8 = 4;

static SETTINGS: AtomicU8 = AtomicU8::new(0);
static ALLOWED: AtomicBool = AtomicBool::new(true);

fn settings() -> u8 {
    if SETTINGS.load(Relaxed) == 0 {
        SETTINGS.store(KNOWN | super::call(read_settings), Relaxed);
    }
    SETTINGS.load(Relaxed)
}

#[cfg(any(miri, not(target_os = "linux")))]
fn read_settings() -> u8 {
    0
}

#[cfg(all(not(miri), target_os = "linux"))]
#[cold]
fn read_settings() -> u8 {
    let mut modes = [0u8; 64];
    // SAFETY: the names are C strings, as is any value of the variable, and `modes` is writable.
    let is_forbidden = super::platform::uncancellable(|| unsafe {
        let path = c"/sys/kernel/mm/transparent_hugepage/enabled";
        let file = libc::open(path.as_ptr(), libc::O_RDONLY | libc::O_CLOEXEC);
        if file >= 0 {
            libc::read(file, modes.as_mut_ptr().cast(), modes.len());
            libc::close(file);
        }
        let value = libc::getenv(c"BLOCKPOOL_HUGE_PAGES".as_ptr());
        !value.is_null() && core::ffi::CStr::from_ptr(value) == c"0"
    });
    let mode_is = |mode: &[u8]| modes.windows(mode.len()).any(|window| window == mode);
    // A sandbox may hide the file. Advice is harmless then, whatever the mode.
    let is_available = !is_forbidden && !mode_is(b"[never]") && super::page_size() == 4096;
    (if is_available { AVAILABLE } else { 0 }) | (if mode_is(b"[always]") { UNASKED } else { 0 })
}

pub(crate) fn allow(allowed: bool) {
    ALLOWED.store(allowed, Relaxed);
}

/// Whether the program, the environment and the kernel all allow them.
#[inline]
pub(crate) fn are_allowed() -> bool {
    ALLOWED.load(Relaxed) && settings() & AVAILABLE != 0
}

/// Keeps a new mapping on small pages. The advice is given only if that takes it, or on request.
pub(crate) fn opt_out(memory: NonNull<[u8]>, in_any_case: bool) {
    if in_any_case || settings() & UNASKED != 0 {
        advise(memory, false);
    }
}

/// Asks for, or against, huge pages at later faults in some whole pages. It is no access, and pages
/// that are already there stay as they are.
pub(crate) fn advise(_memory: NonNull<[u8]>, _wanted: bool) {
    #[cfg(target_os = "linux")]
    {
        let advice = if _wanted { libc::MADV_HUGEPAGE } else { libc::MADV_NOHUGEPAGE };
        // SAFETY: neither advice changes the contents of memory.
        super::call(|| unsafe { libc::madvise(_memory.as_ptr().cast(), _memory.len(), advice) });
    }
}

/// How many page faults the calling thread has taken, wrapping. Zero if that is not known.
pub(crate) fn faults() -> usize {
    // SAFETY: all zeros is a valid `rusage`, which the call fills in or leaves alone.
    #[cfg(target_os = "linux")]
    return super::call(|| unsafe {
        let mut usage: libc::rusage = core::mem::zeroed();
        libc::getrusage(libc::RUSAGE_THREAD, &raw mut usage);
        usage.ru_minflt as usize
    });
    #[cfg(not(target_os = "linux"))]
    0
}

/// Asks for huge pages under a block of glibc's, if that has a mapping of its own.
///
/// Advice on less than the whole mapping would split it and so defeat `mremap`, and advice on
/// glibc's shared heap would outlast the block.
///
/// # Safety
/// The block is a live one of the system allocator's.
pub(crate) unsafe fn advise_system_block(_block: NonNull<u8>) {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    {
        // SAFETY: passed on to the caller.
        let usable = unsafe { libc::malloc_usable_size(_block.as_ptr().cast()) };
        let lead = _block.addr().get() % super::page_size();
        // A block in the shared heap ends in the middle of the next one's header.
        if (lead + usable).is_multiple_of(super::page_size())
            && lead > 0
            && let Some(start) = NonNull::new(_block.as_ptr().wrapping_sub(lead))
        {
            advise(NonNull::slice_from_raw_parts(start, lead + usable), true);
        }
    }
}
