//! All that the allocators ask of the operating system. No call here changes the last error.

#[cfg(feature = "__testing")]
pub(crate) mod faults;
pub(crate) mod huge_pages;
mod last_error;
// Miri has few of the system calls.
#[cfg_attr(all(not(miri), any(target_os = "linux", target_vendor = "apple")), path = "unix/mod.rs")]
#[cfg_attr(all(not(miri), windows), path = "windows.rs")]
#[cfg_attr(
    any(miri, not(any(target_os = "linux", target_vendor = "apple", windows))),
    path = "other.rs"
)]
mod platform;
mod stderr;
mod system;

use core::ptr::NonNull;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use core::time::Duration;

pub(crate) use last_error::{keeping_last_error, with_local};
#[cfg(all(windows, not(miri), feature = "profile"))]
pub(crate) use platform::RtlDllShutdownInProgress;
pub(crate) use platform::{CAN_FENCE, ExitHook, MAPS_MEMORY, Thread};
pub(crate) use stderr::write_stderr;
pub(crate) use system::SystemAllocator;

/// A request that the tests can see, and refuse.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request {
    /// A mapping of this many bytes: a chunk, a thread cache or part of the address map.
    Map(usize),
    /// An allocation or reallocation of this many bytes by the system allocator.
    System(usize),
    /// Giving this many bytes back.
    Purge(usize),
    /// A memory barrier on the other threads.
    Barrier,
}

/// Makes a system call.
#[inline]
fn call<R>(call: impl FnOnce() -> R) -> R {
    #[cfg(feature = "__testing")]
    faults::forbid_under_lock();
    keeping_last_error(call)
}

#[inline]
fn is_granted(_request: Request) -> bool {
    #[cfg(feature = "__testing")]
    return !keeping_last_error(|| faults::refuses(_request));
    #[cfg(not(feature = "__testing"))]
    true
}

/// A time on a coarse, monotonic clock that wraps.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Instant(u32);

impl Instant {
    pub(crate) const ZERO: Self = Self(0);

    #[inline]
    pub(crate) fn now() -> Self {
        Self(platform::milliseconds())
    }

    #[inline]
    pub(crate) const fn from_millis(millis: u32) -> Self {
        Self(millis)
    }

    #[inline]
    pub(crate) fn millis(self) -> u32 {
        self.0
    }

    /// Zero if `earlier` is a little later, as another thread's reading can be.
    #[inline]
    pub(crate) fn millis_since(self, earlier: Self) -> u32 {
        const SKEW: u32 = 60_000;
        if earlier.0.wrapping_sub(self.0) <= SKEW { 0 } else { self.0.wrapping_sub(earlier.0) }
    }
}

/// A reading of a precise monotonic clock.
pub(crate) fn precise_time() -> Duration {
    keeping_last_error(platform::precise_time)
}

fn remembered(cell: &AtomicUsize, ask: fn() -> usize) -> usize {
    if cell.load(Relaxed) == 0 {
        let _ = cell.compare_exchange(0, keeping_last_error(ask).max(1), Relaxed, Relaxed);
    }
    cell.load(Relaxed)
}

static PAGE_SIZE: AtomicUsize = AtomicUsize::new(0);

#[inline]
pub(crate) fn page_size() -> usize {
    remembered(&PAGE_SIZE, platform::page_size)
}

/// How many processors the process could use when it first asked.
#[inline]
pub fn processors() -> usize {
    static PROCESSORS: AtomicUsize = AtomicUsize::new(0);
    remembered(&PROCESSORS, platform::processors)
}

/// The most address space that the process may have, or may have open. `usize::MAX` for no limit.
pub(crate) fn address_space() -> usize {
    call(platform::address_space)
}

/// Reserves `len` bytes, a whole number of pages, so that the byte at `offset`, another such number,
/// has a power-of-two alignment. They are zero once `open` and `commit` have made them usable.
pub(crate) fn reserve(len: usize, align: usize, offset: usize) -> Option<NonNull<u8>> {
    is_granted(Request::Map(len)).then(|| call(|| platform::reserve(len, align, offset)))?
}

/// Keeps later mappings off the page at `address`, a multiple of 64 KiB, for good. It does nothing if
/// that page is in use.
pub(crate) fn occupy(address: usize) {
    call(|| platform::occupy(address));
}

/// Maps at least `len` zeroed bytes.
pub(crate) fn map(len: usize) -> Option<NonNull<[u8]>> {
    is_granted(Request::Map(len))
        .then(|| map_unwatched(len))?
        .inspect(|&memory| huge_pages::opt_out(memory, false))
}

fn map_unwatched(len: usize) -> Option<NonNull<[u8]>> {
    let len = len.checked_next_multiple_of(page_size())?;
    let memory = NonNull::slice_from_raw_parts(call(|| platform::reserve(len, 1, 0))?, len);
    // SAFETY: the memory was just reserved, and is given up unused if it cannot be committed.
    unsafe {
        (open(memory) && commit(memory)).then_some(memory).or_else(|| {
            unmap(memory);
            None
        })
    }
}

/// Whether the system would grant so much memory now.
pub(crate) fn would_grant(len: usize) -> bool {
    // SAFETY: the mapping is new, and never used.
    len == 0 || map_unwatched(len).map(|memory| unsafe { unmap(memory) }).is_some()
}

/// # Safety
/// The range is a whole one from `reserve` or `map`, and is not used again.
pub(crate) unsafe fn unmap(memory: NonNull<[u8]>) {
    // SAFETY: passed on to the caller.
    call(|| unsafe { platform::unmap(memory.cast(), memory.len()) });
}

/// Makes reserved pages accessible for good. From then on they count towards limits on data, and are
/// in core dumps. False if that is refused.
///
/// # Safety
/// The memory is whole pages from `reserve`.
pub(crate) unsafe fn open(memory: NonNull<[u8]>) -> bool {
    // SAFETY: passed on to the caller.
    call(|| unsafe { platform::open(memory) })
}

/// Makes open pages usable, when they are new or have been purged. False if there is no memory for them.
///
/// # Safety
/// The memory is whole pages from `reserve`.
pub(crate) unsafe fn commit(memory: NonNull<[u8]>) -> bool {
    // SAFETY: passed on to the caller.
    call(|| unsafe { platform::commit(memory) })
}

/// Gives back the physical memory of a range, which is zero from then on. If it fails, any part may or may not be gone.
///
/// # Safety
/// The memory is whole open pages that hold nothing of value. After a success, call
/// `commit` before touching it again.
pub(crate) unsafe fn purge(memory: NonNull<[u8]>) -> bool {
    // SAFETY: passed on to the caller.
    is_granted(Request::Purge(memory.len())) && call(|| unsafe { platform::purge(memory) })
}

/// Like `purge`, but the pages stay usable, and may not be zero.
///
/// # Safety
/// The memory is whole committed pages that hold nothing of value.
pub(crate) unsafe fn discard(memory: NonNull<[u8]>) -> bool {
    // SAFETY: passed on to the caller.
    is_granted(Request::Purge(memory.len())) && call(|| unsafe { platform::discard(memory) })
}

/// Asks the system allocator to give back its free memory.
pub(crate) fn trim_system_allocator() {
    // SAFETY: the call has no precondition.
    #[cfg(all(target_os = "linux", target_env = "gnu", not(miri)))]
    call(|| unsafe { libc::malloc_trim(0) });
}

/// Whether `fence_other_threads` is worth trying. The first success can take some milliseconds.
pub(crate) fn prepare_fence() -> bool {
    call(platform::prepare_fence)
}

/// Acts as a `SeqCst` fence on every thread of the process, at some point during the call. So the
/// other side of a handshake needs only a compiler fence. False if the system cannot or will not.
pub(crate) fn fence_other_threads() -> bool {
    use core::sync::atomic::{Ordering::SeqCst, fence};
    fence(SeqCst);
    let is_done = is_granted(Request::Barrier) && call(platform::fence_other_threads);
    fence(SeqCst);
    is_done
}

pub(crate) fn yield_now() {
    keeping_last_error(std::thread::yield_now);
}

/// `duration` is under a second.
pub(crate) fn sleep(duration: Duration) {
    keeping_last_error(|| platform::sleep(duration));
}

/// Calls `callback` before this code is unloaded, and may call it at exit. Its argument is false if the
/// process is known to be exiting. It is the same function every time.
pub(crate) fn at_unload(callback: fn(bool)) {
    UNLOAD.get_or_init(|| {
        keeping_last_error(platform::watch_for_exit);
        callback
    });
}

static UNLOAD: std::sync::OnceLock<fn(bool)> = std::sync::OnceLock::new();

/// Registers handlers for `fork`, where there is such a thing. False if it should be tried again.
pub(crate) fn at_fork(
    _before: extern "C" fn(),
    _parent: extern "C" fn(),
    _child: extern "C" fn(),
) -> bool {
    #[cfg(all(
        unix,
        not(any(
            miri,
            target_family = "wasm",
            target_os = "espidf",
            target_os = "horizon",
            target_os = "l4re",
            target_os = "nuttx",
            target_os = "vita",
            target_os = "vxworks"
        ))
    ))]
    {
        // SAFETY: the handlers are safe functions, which the C library forgets if they are unloaded.
        let register =
            || unsafe { libc::pthread_atfork(Some(_before), Some(_parent), Some(_child)) };
        if keeping_last_error(register) != 0 {
            return false;
        }
    }
    true
}
