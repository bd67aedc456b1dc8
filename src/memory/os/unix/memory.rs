//! Mappings, and the physical memory behind them. The parent module states each contract.

use core::ptr::{self, NonNull};

pub(crate) const MAPS_MEMORY: bool = true;
/// Apple's systems take reusable pages only when they need them.
pub(crate) const PURGE_ZEROES: bool = cfg!(target_os = "linux");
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

/// # Safety
/// The advice must not lose anything of value in the range.
unsafe fn advise(memory: NonNull<[u8]>, advice: libc::c_int) -> bool {
    // SAFETY: passed on to the caller.
    unsafe { libc::madvise(memory.as_ptr().cast(), memory.len(), advice) == 0 }
}

#[cfg(target_os = "linux")]
mod system {
    use super::{NonNull, advise};

    pub unsafe fn commit(_memory: NonNull<[u8]>) -> bool {
        true
    }

    pub unsafe fn purge(memory: NonNull<[u8]>) -> bool {
        // SAFETY: passed on to the caller. `MADV_FREE` would leave the pages counted against us.
        unsafe { advise(memory, libc::MADV_DONTNEED) }
    }

    pub use purge as discard;
}

#[cfg(target_vendor = "apple")]
mod system {
    use super::{NonNull, advise};

    /// The kernel says `EAGAIN` while another thread works on the same object.
    ///
    /// # Safety
    /// As for `advise`.
    unsafe fn insist(memory: NonNull<[u8]>, advice: libc::c_int) -> bool {
        const ATTEMPTS: usize = 16;
        let attempt = |_| {
            // SAFETY: passed on to the caller.
            let is_done = unsafe { advise(memory, advice) };
            (is_done || errno::errno().0 != libc::EAGAIN).then_some(is_done)
        };
        (0..ATTEMPTS).find_map(attempt) == Some(true)
    }

    pub unsafe fn commit(memory: NonNull<[u8]>) -> bool {
        // SAFETY: this advice only changes how the pages are accounted.
        unsafe { insist(memory, libc::MADV_FREE_REUSE) };
        true
    }

    pub unsafe fn purge(memory: NonNull<[u8]>) -> bool {
        // SAFETY: passed on to the caller.
        unsafe { insist(memory, libc::MADV_FREE_REUSABLE) || discard(memory) }
    }

    /// Maps new pages over the old. `MADV_FREE` would leave those counted against the process.
    pub unsafe fn discard(memory: NonNull<[u8]>) -> bool {
        let flags = libc::MAP_PRIVATE | libc::MAP_ANON | libc::MAP_FIXED;
        // SAFETY: the range is the caller's, and holds nothing of value.
        unsafe {
            libc::mmap(memory.as_ptr().cast(), memory.len(), super::USABLE, flags, -1, 0)
                != libc::MAP_FAILED
        }
    }
}

pub(in super::super) use system::{commit, discard, purge};
