//! Restrictions that a test's process puts on itself. Each fails with a reason to skip the test.

use std::ptr;

use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W, c_long, sock_filter};

use crate::MIB;
use crate::support::child::is_emulated;

pub const ALLOW: u32 = libc::SECCOMP_RET_ALLOW;
pub const KILL: u32 = libc::SECCOMP_RET_KILL_PROCESS;
pub const REFUSE: u32 = libc::SECCOMP_RET_ERRNO | libc::EPERM as u32;

/// A system call, its third argument if that matters, and what to do about it.
pub type Rule = (c_long, Option<libc::c_int>, u32);

/// Filters the system calls of this thread and of those that it starts. The first rule that matches
/// counts.
pub fn filter_calls(rules: &[Rule], otherwise: u32) -> Result<(), &'static str> {
    let step = |code: u32, k, jf| sock_filter { code: code as u16, jt: 0, jf, k };
    let load = |offset: usize| step(BPF_LD | BPF_W | BPF_ABS, offset as u32, 0);
    let skip_unless = |value, steps| step(BPF_JMP | BPF_JEQ | BPF_K, value, steps);
    let low_half = if cfg!(target_endian = "big") { 4 } else { 0 };
    let third = std::mem::offset_of!(libc::seccomp_data, args) + 2 * size_of::<u64>() + low_half;
    let mut steps = Vec::new();
    for &(call, argument, action) in rules {
        steps.extend([load(0), skip_unless(call as u32, if argument.is_some() { 3 } else { 1 })]);
        steps
            .extend(argument.iter().flat_map(|&value| [load(third), skip_unless(value as u32, 1)]));
        steps.push(step(BPF_RET | BPF_K, action, 0));
    }
    steps.push(step(BPF_RET | BPF_K, otherwise, 0));
    let program = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
    let (yes, no, mode): (libc::c_ulong, libc::c_ulong, libc::c_ulong) =
        (1, 0, libc::SECCOMP_MODE_FILTER.into());
    // SAFETY: the limit and the program are valid, and are only read.
    let is_filtered = unsafe {
        libc::setrlimit(libc::RLIMIT_CORE, &libc::rlimit { rlim_cur: 0, rlim_max: 0 });
        libc::prctl(libc::PR_SET_NO_NEW_PRIVS, yes, no, no, no) == 0
            && libc::prctl(libc::PR_SET_SECCOMP, mode, &raw const program) == 0
    };
    is_filtered.then_some(()).ok_or("seccomp filters are not available")
}

/// Makes every later mapping resident at once, and for good.
pub fn lock_future_memory() -> Result<(), &'static str> {
    const NEEDED: usize = 512 * MIB;
    let flags = libc::MAP_PRIVATE | libc::MAP_ANON;
    // SAFETY: the mapping is new and never used. It gets no pages, but counts against the limit.
    let is_allowed = unsafe {
        !is_emulated() && libc::mlockall(libc::MCL_FUTURE) == 0 && {
            let probe = libc::mmap(ptr::null_mut(), NEEDED, libc::PROT_NONE, flags, -1, 0);
            probe != libc::MAP_FAILED && libc::munmap(probe, NEEDED) == 0
        }
    };
    if !is_allowed {
        // SAFETY: the call has no precondition.
        unsafe { libc::munlockall() };
    }
    is_allowed.then_some(()).ok_or("this process may not lock 512 MiB")
}

/// An emulator has memory, faults and mappings of its own.
pub fn native() -> Result<(), &'static str> {
    if is_emulated() { Err("the figures would be the emulator's") } else { Ok(()) }
}

/// Whether so much can be mapped, as long as it is not touched.
#[cfg(target_pointer_width = "64")]
pub fn grants_addresses(len: usize) -> Result<(), &'static str> {
    // Strict accounting ignores this flag, and would refuse the heap too.
    let flags = libc::MAP_PRIVATE | libc::MAP_ANON | libc::MAP_NORESERVE;
    // SAFETY: the mapping is new, and never used.
    let is_granted = unsafe {
        let probe = libc::mmap(ptr::null_mut(), len, libc::PROT_WRITE, flags, -1, 0);
        probe != libc::MAP_FAILED && libc::munmap(probe, len) == 0
    };
    is_granted.then_some(()).ok_or("the system grants too few addresses")
}
