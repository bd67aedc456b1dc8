//! Mappings, and the physical memory behind them. The parent module states each contract.

use core::ptr::{self, NonNull};

pub(crate) const MAPS_MEMORY: bool = true;
const USABLE: libc::c_int = libc::PROT_READ | libc::PROT_WRITE;

pub(in super::super) fn page_size() -> usize {
    // SAFETY: `sysconf` has no precondition, and does not fail for this name.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

pub(in super::super) fn address_space() -> usize {
    let most = [libc::RLIMIT_AS, libc::RLIMIT_DATA].map(|resource| {
        let mut limit = libc::rlimit { rlim_cur: libc::RLIM_INFINITY, rlim_max: 0 };
        // SAFETY: `limit` is writable.
        unsafe { libc::getrlimit(resource, &raw mut limit) };
        if limit.rlim_cur == libc::RLIM_INFINITY {
            usize::MAX
        } else {
            limit.rlim_cur.try_into().unwrap_or(usize::MAX)
        }
    });
    most[0].min(most[1])
}

/// New inaccessible pages, at `hint` if that is free.
fn map_closed(hint: usize, len: usize) -> Option<NonNull<u8>> {
    let (hint, flags) = (ptr::without_provenance_mut(hint), libc::MAP_PRIVATE | libc::MAP_ANON);
    // SAFETY: without `MAP_FIXED` the mapping is new, and disturbs nothing.
    let mapped = unsafe { libc::mmap(hint, len, libc::PROT_NONE, flags, -1, 0) };
    NonNull::new(mapped.cast()).filter(|_| mapped != libc::MAP_FAILED)
}

pub(in super::super) fn reserve(len: usize, align: usize, offset: usize) -> Option<NonNull<u8>> {
    let slack = align.saturating_sub(page_size());
    let mapped = map_closed(0, len.checked_add(slack)?)?;
    let lead = (mapped.addr().get() + offset).wrapping_neg() & (align - 1);
    // SAFETY: `lead` is at most `slack`, so both ends are unused whole pages of the new mapping.
    unsafe {
        unmap(mapped, lead);
        unmap(mapped.add(lead + len), slack - lead);
        Some(mapped.add(lead))
    }
}

pub(in super::super) unsafe fn open(memory: NonNull<[u8]>) -> bool {
    // SAFETY: the range is the caller's, and pages that are already open keep their contents.
    unsafe { libc::mprotect(memory.as_ptr().cast(), memory.len(), USABLE) == 0 }
}

pub(in super::super) fn occupy(address: usize) {
    if let Some(elsewhere) =
        map_closed(address, page_size()).filter(|at| at.addr().get() != address)
    {
        // SAFETY: the mapping is new, and was never used.
        unsafe { unmap(elsewhere, page_size()) };
    }
}

pub(in super::super) unsafe fn unmap(start: NonNull<u8>, len: usize) {
    if len > 0 {
        // SAFETY: passed on to the caller. A failure, at the limit on mappings, only leaks.
        unsafe { libc::munmap(start.as_ptr().cast(), len) };
    }
}

pub(in super::super) unsafe fn commit(_memory: NonNull<[u8]>) -> bool {
    true
}

/// `MADV_FREE` would leave the pages counted against the process.
///
/// An emulator may accept the advice and ignore it, so the first call that succeeds is checked. A memory
/// checker would object to that.
#[cfg(target_os = "linux")]
pub(in super::super) unsafe fn purge(memory: NonNull<[u8]>) -> bool {
    use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
    static IS_TRUSTED: AtomicBool = AtomicBool::new(crate::block::annotate::ACTIVE);
    let first = memory.cast::<u8>();
    // SAFETY: the pages are the caller's, are open, and hold nothing of value.
    unsafe {
        let advise =
            || libc::madvise(first.as_ptr().cast(), memory.len(), libc::MADV_DONTNEED) == 0;
        if IS_TRUSTED.load(Relaxed) || memory.is_empty() {
            return advise();
        }
        first.write_volatile(1);
        let is_done = advise() && first.read_volatile() == 0;
        if is_done {
            IS_TRUSTED.store(true, Relaxed)
        } else {
            first.write_volatile(0)
        }
        is_done
    }
}

/// Maps new pages over the old, which is the one way to have both zeros and the memory gone.
#[cfg(target_vendor = "apple")]
pub(in super::super) unsafe fn purge(memory: NonNull<[u8]>) -> bool {
    let flags = libc::MAP_PRIVATE | libc::MAP_ANON | libc::MAP_FIXED;
    // SAFETY: the range is the caller's, and holds nothing of value.
    unsafe {
        libc::mmap(memory.as_ptr().cast(), memory.len(), USABLE, flags, -1, 0) != libc::MAP_FAILED
    }
}
