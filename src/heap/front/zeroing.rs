//! Zeroing reused memory without making its untouched pages resident.

use core::ptr::NonNull;

/// Whether reading a page that was never written costs no memory, and the compiler can be told to take
/// whatever is there as initialised.
pub(super) const CAN_LOOK: bool = cfg!(all(
    target_os = "linux",
    any(target_arch = "x86", target_arch = "x86_64", target_arch = "arm", target_arch = "aarch64"),
    not(miri)
)) && !crate::block::annotate::ACTIVE;

type Line = [u64; 8];
const PAGE_LINES: usize = 4096 / size_of::<Line>();

/// Writes zeros from each line that is not zero already, to the end of its page. Where dirty pages follow
/// one another it writes ever longer stretches without looking, so at most twice what was dirty.
///
/// # Safety
/// `CAN_LOOK` is true. The memory is the caller's, and is whole aligned lines.
pub(super) unsafe fn zero_where_dirty(memory: NonNull<[u8]>) {
    #[cfg(all(
        any(
            target_arch = "x86",
            target_arch = "x86_64",
            target_arch = "arm",
            target_arch = "aarch64"
        ),
        not(miri)
    ))]
    // SAFETY: for all that the compiler knows, this initialises the memory.
    unsafe {
        core::arch::asm!("/* {} */", in(reg) memory.cast::<u8>().as_ptr(), options(nostack, preserves_flags));
    }
    let lines =
        NonNull::slice_from_raw_parts(memory.cast::<Line>(), memory.len() / size_of::<Line>());
    // SAFETY: the caller's promise, and the memory now counts as initialised.
    let (mut rest, mut dirty_lines) = (unsafe { &mut *lines.as_ptr() }, 0);
    while let Some(clean) =
        rest.iter().position(|line| line.iter().fold(0, |any, word| any | word) != 0)
    {
        rest = &mut rest[clean..];
        dirty_lines = if clean < PAGE_LINES { dirty_lines + clean } else { 0 };
        let in_page = rest.as_ptr().addr() / size_of::<Line>() % PAGE_LINES;
        let len = (dirty_lines / PAGE_LINES * PAGE_LINES + PAGE_LINES - in_page).min(rest.len());
        let (dirty, later) = rest.split_at_mut(len);
        // SAFETY: the lines are a slice's. `fill` would be a loop, several times slower.
        unsafe { dirty.as_mut_ptr().write_bytes(0, len) };
        (rest, dirty_lines) = (later, dirty_lines + len);
    }
}
