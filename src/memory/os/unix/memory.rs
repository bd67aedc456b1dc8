//! Mappings, and the physical memory behind them. The parent module states each contract.

use core::ptr::{self, NonNull};

pub(crate) const MAPS_MEMORY: bool = true;
/// Apple's systems take reusable pages only when they need them.
pub(crate) const PURGE_ZEROES: bool = cfg!(target_os = "linux");

pub(in super::super) fn page_size() -> usize {
    // SAFETY: `sysconf` has no precondition, and does not fail for this name.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

pub(in super::super) fn reserve(len: usize, align: usize, offset: usize) -> Option<NonNull<u8>> {
    const USABLE: libc::c_int = libc::PROT_READ | libc::PROT_WRITE;
    let slack = align.saturating_sub(page_size());
    // After `mlockall`, the kernel would fill accessible padding with pages.
    let protection = if slack == 0 { USABLE } else { libc::PROT_NONE };
    let (padded, flags) = (len.checked_add(slack)?, libc::MAP_PRIVATE | libc::MAP_ANON);
    // SAFETY: a new anonymous mapping at an address of the kernel's choice disturbs nothing.
    let mapped = unsafe { libc::mmap(ptr::null_mut(), padded, protection, flags, -1, 0) };
    let mapped = NonNull::new(mapped.cast::<u8>()).filter(|_| mapped != libc::MAP_FAILED)?;
    if slack == 0 {
        return Some(mapped);
    }
    let lead = (mapped.addr().get() + offset).wrapping_neg() & (align - 1);
    // SAFETY: `lead` is at most `slack`, so both ends are unused whole pages of the new mapping.
    unsafe {
        let start = mapped.add(lead);
        unmap(mapped, lead);
        unmap(start.add(len), slack - lead);
        if libc::mprotect(start.as_ptr().cast(), len, USABLE) != 0 {
            unmap(start, len);
            return None;
        }
        Some(start)
    }
}

pub(in super::super) fn occupy(address: usize) {
    let (wanted, flags) =
        (ptr::without_provenance_mut(address), libc::MAP_PRIVATE | libc::MAP_ANON);
    // SAFETY: without `MAP_FIXED` the address is a hint, so the mapping is new and disturbs nothing.
    unsafe {
        let mapped = libc::mmap(wanted, page_size(), libc::PROT_NONE, flags, -1, 0);
        if mapped != wanted && mapped != libc::MAP_FAILED {
            libc::munmap(mapped, page_size());
        }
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
    use super::{NonNull, advise, page_size};

    pub unsafe fn commit(_memory: NonNull<[u8]>) -> bool {
        true
    }

    pub unsafe fn purge(memory: NonNull<[u8]>) -> bool {
        // SAFETY: passed on to the caller. `MADV_FREE` would leave the pages counted against us.
        unsafe { advise(memory, libc::MADV_DONTNEED) }
    }

    pub use purge as discard;

    pub fn is_resident(start: *const u8, len: usize) -> Option<bool> {
        let (mut pages, page) = ([0u8; 512], page_size());
        let count = (len / page).clamp(1, pages.len());
        let start = start.cast_mut().map_addr(|address| address & !(page - 1));
        // SAFETY: there is a byte for each page, and the call fails on memory that is not mapped.
        let is_known =
            unsafe { libc::mincore(start.cast(), count * page, pages.as_mut_ptr()) } == 0;
        is_known.then(|| pages[..count].iter().filter(|&&page| page & 1 == 1).count() > count / 2)
    }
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
        let protection = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANON | libc::MAP_FIXED;
        // SAFETY: the range is the caller's, and holds nothing of value.
        unsafe {
            libc::mmap(memory.as_ptr().cast(), memory.len(), protection, flags, -1, 0)
                != libc::MAP_FAILED
        }
    }

    pub fn is_resident(_start: *const u8, _len: usize) -> Option<bool> {
        None
    }
}

pub(in super::super) use system::{commit, discard, is_resident, purge};
