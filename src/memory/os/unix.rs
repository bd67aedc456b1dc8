//! Linux and Apple's systems.

use core::ffi::c_void;
use core::ptr::{self, NonNull};
use core::time::Duration;

pub(crate) const MAPS_MEMORY: bool = true;

pub(super) fn page_size() -> usize {
    // SAFETY: `sysconf` has no precondition, and does not fail for this name.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

pub(super) fn map(len: usize, align: usize) -> Option<NonNull<u8>> {
    let slack = align.saturating_sub(page_size());
    let protection = libc::PROT_READ | libc::PROT_WRITE;
    let flags = libc::MAP_PRIVATE | libc::MAP_ANON;
    let padded = len.checked_add(slack)?;
    // SAFETY: a new anonymous mapping at an address of the kernel's choice disturbs nothing.
    let mapped = unsafe { libc::mmap(ptr::null_mut(), padded, protection, flags, -1, 0) };
    if mapped == libc::MAP_FAILED {
        return None;
    }
    let mapped = NonNull::new(mapped.cast::<u8>())?;
    let lead = mapped.addr().get().wrapping_neg() & (align - 1);
    // SAFETY: `lead` is at most `slack`, so both ends are unused whole pages of the new mapping.
    unsafe {
        unmap(mapped, lead);
        unmap(mapped.add(lead + len), slack - lead);
        Some(mapped.add(lead))
    }
}

/// # Safety
/// The range came from `map`, and is not used again.
pub(crate) unsafe fn unmap(start: NonNull<u8>, len: usize) {
    if len > 0 {
        // SAFETY: passed on to the caller. A failure, at the limit on mappings, only leaks.
        unsafe { libc::munmap(start.as_ptr().cast(), len) };
    }
}

/// # Safety
/// The advice must not lose anything of value in the range.
unsafe fn advise(start: NonNull<u8>, len: usize, advice: libc::c_int) -> bool {
    // SAFETY: passed on to the caller.
    unsafe { libc::madvise(start.as_ptr().cast(), len, advice) == 0 }
}

/// # Safety
/// The range is whole mapped pages that hold nothing of value.
pub(super) unsafe fn purge(start: NonNull<u8>, len: usize) -> bool {
    // Plain `MADV_FREE` would leave the pages counted against the process.
    #[cfg(target_os = "linux")]
    let advice = libc::MADV_DONTNEED;
    #[cfg(target_vendor = "apple")]
    let advice = libc::MADV_FREE_REUSABLE;
    // SAFETY: passed on to the caller.
    unsafe { advise(start, len, advice) }
}

/// Makes a purged range usable again. False if there is no memory for it.
///
/// # Safety
/// The range came from `map`.
pub(crate) unsafe fn reuse(_start: NonNull<u8>, _len: usize) -> bool {
    // SAFETY: this advice only changes how the pages are accounted.
    #[cfg(target_vendor = "apple")]
    unsafe {
        advise(_start, _len, libc::MADV_FREE_REUSE);
    }
    true
}

/// Asks for, or against, huge pages on every page that the range touches.
pub(crate) fn advise_huge_pages(_start: NonNull<u8>, _len: usize, _wanted: bool) {
    #[cfg(target_os = "linux")]
    {
        let lead = _start.addr().get() & (page_size() - 1);
        let advice = if _wanted { libc::MADV_HUGEPAGE } else { libc::MADV_NOHUGEPAGE };
        if let Some(page) = NonNull::new(_start.as_ptr().wrapping_sub(lead)) {
            // SAFETY: neither advice changes the contents of memory.
            unsafe { advise(page, _len + lead, advice) };
        }
    }
}

#[inline]
pub(super) fn milliseconds() -> u32 {
    #[cfg(target_os = "linux")]
    let clock = libc::CLOCK_MONOTONIC_COARSE;
    #[cfg(target_vendor = "apple")]
    let clock = libc::CLOCK_MONOTONIC_RAW_APPROX;
    // SAFETY: all zeros is a valid `timespec`, which the call fills in or leaves alone.
    let time = unsafe {
        let mut time: libc::timespec = core::mem::zeroed();
        libc::clock_gettime(clock, &raw mut time);
        time
    };
    (time.tv_sec as u32).wrapping_mul(1000).wrapping_add(time.tv_nsec as u32 / 1_000_000)
}

/// Unlike std's sleep, this cannot panic. `duration` is under a second.
pub(crate) fn sleep(duration: Duration) {
    // SAFETY: all zeros is a valid `timespec`, and the remainder may be null.
    unsafe {
        let mut time: libc::timespec = core::mem::zeroed();
        time.tv_nsec = duration.subsec_nanos() as _;
        libc::nanosleep(&raw const time, ptr::null_mut());
    }
}

/// Writes without std's lock on stderr, which this thread or a vanished one may hold.
pub(crate) fn write_stderr(mut text: &[u8]) {
    while !text.is_empty() {
        // SAFETY: the pointer and length are a slice's.
        let written = unsafe { libc::write(libc::STDERR_FILENO, text.as_ptr().cast(), text.len()) };
        match usize::try_from(written).ok().and_then(|written| text.get(written..)) {
            Some(rest) if rest.len() < text.len() => text = rest,
            _ => return,
        }
    }
}

/// Calls `callback` when this code is unloaded or the process exits.
pub(crate) fn at_unload(callback: extern "C" fn()) {
    // SAFETY: the callback is a safe function. In a shared library, `atexit` runs it at `dlclose`.
    unsafe { libc::atexit(callback) };
}

/// Calls back when a thread exits.
///
/// It is a pthread key and not a `thread_local!` with a destructor, which would never run for a
/// thread that first allocates inside another key's destructor.
pub(crate) struct ExitHook {
    key: Option<libc::pthread_key_t>,
    closed: bool,
}

impl ExitHook {
    pub(crate) const fn new() -> Self {
        Self { key: None, closed: false }
    }

    /// Arranges for `callback(value)` when this thread exits. False if that cannot be done.
    ///
    /// # Safety
    /// That call must be sound, and `callback` is the same every time.
    pub(crate) unsafe fn arm(
        &mut self,
        callback: unsafe extern "C" fn(*mut c_void),
        value: NonNull<c_void>,
    ) -> bool {
        if self.key.is_none() && !self.closed {
            let mut key = 0;
            // SAFETY: `key` is writable, and the caller vouches for the destructor.
            if unsafe { libc::pthread_key_create(&raw mut key, Some(callback)) } == 0 {
                self.key = Some(key);
            }
        }
        // Apple's thread-locals start afresh during exit, so a thread may ask twice.
        // SAFETY: the key is live.
        self.key.is_some_and(|key| unsafe {
            libc::pthread_getspecific(key).is_null()
                && libc::pthread_setspecific(key, value.as_ptr()) == 0
        })
    }

    /// Cancels every callback for good, before their code is unloaded.
    pub(crate) fn close(&mut self) {
        self.closed = true;
        if let Some(key) = self.key.take() {
            // SAFETY: the key is live, and now forgotten.
            unsafe { libc::pthread_key_delete(key) };
        }
    }
}
