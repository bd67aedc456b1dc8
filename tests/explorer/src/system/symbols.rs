//! Functions of the C library, defined here so that the linker gives these to the heap and to std.
//!
//! Each has the contract of the real one, to which it forwards on a thread that is not scheduled.

use std::ffi::{c_int, c_long, c_void};
use std::panic::Location;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicPtr, AtomicU32};

use libc::{clockid_t, cpu_set_t, off_t, pid_t, pthread_attr_t, pthread_t, timespec};

use super::{Call, SYSTEM, enter, note_mapped, real};
use crate::baton::{self, is_scheduled};
use crate::scheduler::State;
use crate::trace::event;

const SECOND: u64 = 1_000_000_000;

#[track_caller]
fn switch_point() {
    baton::step(Location::caller());
}

fn error(code: c_int) -> c_int {
    // SAFETY: it is this thread's `errno`.
    unsafe { *libc::__errno_location() = code };
    -1
}

fn nanos(time: &timespec) -> u64 {
    time.tv_sec as u64 * SECOND + time.tv_nsec as u64
}

#[unsafe(no_mangle)]
unsafe extern "C" fn clock_gettime(clock: clockid_t, time: *mut timespec) -> c_int {
    if !is_scheduled() {
        // SAFETY: the same contract.
        return unsafe { real::clock_gettime()(clock, time) };
    }
    switch_point();
    let now = baton::now();
    // SAFETY: the caller gives a place for the time.
    unsafe { time.write(timespec { tv_sec: (now / SECOND) as _, tv_nsec: (now % SECOND) as _ }) };
    switch_point();
    0
}

#[unsafe(no_mangle)]
unsafe extern "C" fn nanosleep(time: *const timespec, left: *mut timespec) -> c_int {
    if !is_scheduled() {
        // SAFETY: the same contract.
        return unsafe { real::nanosleep()(time, left) };
    }
    // SAFETY: the caller gives a time.
    let nanos = nanos(unsafe { &*time });
    baton::nap(nanos);
    switch_point();
    0
}

#[unsafe(no_mangle)]
extern "C" fn sched_yield() -> c_int {
    if !is_scheduled() {
        // SAFETY: the call has no precondition.
        return unsafe { real::sched_yield()() };
    }
    baton::nap(1000);
    switch_point();
    0
}

#[unsafe(no_mangle)]
unsafe extern "C" fn sched_getaffinity(process: pid_t, len: usize, set: *mut cpu_set_t) -> c_int {
    if !is_scheduled() {
        // SAFETY: the same contract.
        return unsafe { real::sched_getaffinity()(process, len, set) };
    }
    switch_point();
    assert_eq!(len, size_of::<cpu_set_t>());
    // SAFETY: the caller gives a whole set, which has room for these few.
    unsafe {
        set.write_bytes(0, 1);
        (0..SYSTEM.with(|system| system.processors)).for_each(|nth| libc::CPU_SET(nth, &mut *set));
    }
    0
}

/// Real page faults would not replay, so the count follows the clock, and buffers mostly look filled.
#[unsafe(no_mangle)]
unsafe extern "C" fn getrusage(_who: c_int, usage: *mut libc::rusage) -> c_int {
    // SAFETY: the caller gives a whole `rusage`, and `clock_gettime` is given a whole `timespec`.
    unsafe {
        let mut now: timespec = std::mem::zeroed();
        clock_gettime(libc::CLOCK_MONOTONIC, &raw mut now);
        usage.write_bytes(0, 1);
        (*usage).ru_minflt = now.tv_sec.wrapping_mul(10_000_000) + now.tv_nsec / 100;
    }
    0
}

#[unsafe(no_mangle)]
unsafe extern "C" fn mmap(
    hint: *mut c_void,
    len: usize,
    protection: c_int,
    flags: c_int,
    file: c_int,
    offset: off_t,
) -> *mut c_void {
    if is_scheduled() && !enter(Call::Map, format_args!("mmap({len})")) {
        error(libc::ENOMEM);
        return libc::MAP_FAILED;
    }
    // SAFETY: the same contract.
    let start = unsafe { real::mmap()(hint, len, protection, flags, file, offset) };
    if is_scheduled() && start != libc::MAP_FAILED {
        note_mapped(len as isize);
        switch_point();
    }
    start
}

#[unsafe(no_mangle)]
unsafe extern "C" fn munmap(start: *mut c_void, len: usize) -> c_int {
    if is_scheduled() && !enter(Call::Unmap, format_args!("munmap({start:p}, {len})")) {
        return error(libc::ENOMEM);
    }
    // SAFETY: the same contract.
    let outcome = unsafe { real::munmap()(start, len) };
    if is_scheduled() && outcome == 0 {
        note_mapped(-(len as isize));
        switch_point();
    }
    outcome
}

#[unsafe(no_mangle)]
unsafe extern "C" fn mprotect(start: *mut c_void, len: usize, protection: c_int) -> c_int {
    if is_scheduled() && !enter(Call::Protect, format_args!("mprotect({start:p}, {len})")) {
        return error(libc::ENOMEM);
    }
    // SAFETY: the same contract.
    unsafe { real::mprotect()(start, len, protection) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn madvise(start: *mut c_void, len: usize, advice: c_int) -> c_int {
    if is_scheduled() && !enter(Call::Advise, format_args!("madvise({start:p}, {len}, {advice})")) {
        return error(libc::EINVAL);
    }
    // SAFETY: the same contract.
    let outcome = unsafe { real::madvise()(start, len, advice) };
    if outcome == 0 {
        switch_point();
    }
    outcome
}

/// The real one is variadic. On x86-64 and AArch64 Linux its arguments arrive as these do.
#[unsafe(no_mangle)]
unsafe extern "C" fn syscall(
    number: c_long,
    a: *mut c_void,
    b: *mut c_void,
    c: *mut c_void,
    d: *mut c_void,
    e: *mut c_void,
    f: *mut c_void,
) -> c_long {
    match number {
        // With one thread running at a time, there is nothing for a fence to do.
        libc::SYS_membarrier if is_scheduled() => {
            let is_granted = enter(Call::Fence, format_args!("membarrier({})", a.addr() as c_int));
            if is_granted { 0 } else { error(libc::EPERM).into() }
        }
        libc::SYS_futex if is_scheduled() => {
            // SAFETY: the caller gives a futex word.
            let word = unsafe { AtomicU32::from_ptr(a.cast()) };
            // SAFETY: the same contract.
            unsafe { futex(word, b.addr() as c_int, c.addr() as u32, d.cast()) }.into()
        }
        // SAFETY: the same contract.
        _ => unsafe { real::syscall()(number, a, b, c, d, e, f) },
    }
}

/// The two operations that std's `Mutex` and `Condvar` use.
///
/// # Safety
/// For a wait, `deadline` is null or a time.
unsafe fn futex(
    word: &AtomicU32,
    operation: c_int,
    value: u32,
    deadline: *const timespec,
) -> c_int {
    switch_point();
    let address = word.as_ptr().addr();
    match operation & !libc::FUTEX_PRIVATE_FLAG {
        libc::FUTEX_WAKE => {
            let woken = baton::wake(address, value as usize);
            event!("    wakes {woken} on futex {address:#x}");
            woken as c_int
        }
        libc::FUTEX_WAIT_BITSET if word.load(Relaxed) != value => error(libc::EAGAIN),
        libc::FUTEX_WAIT_BITSET => {
            // SAFETY: passed on to the caller.
            let until = unsafe { deadline.as_ref() }.map(nanos);
            event!("    waits on futex {address:#x}");
            baton::wait(State::OnFutex { address, until });
            if until.is_some_and(|until| until <= baton::now()) {
                error(libc::ETIMEDOUT)
            } else {
                0
            }
        }
        other => panic!("futex operation {other} is not modelled"),
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pthread_create(
    handle: *mut pthread_t,
    attributes: *const pthread_attr_t,
    start: real::Start,
    argument: *mut c_void,
) -> c_int {
    if !is_scheduled() {
        // SAFETY: the same contract.
        return unsafe { real::pthread_create()(handle, attributes, start, argument) };
    }
    if !enter(Call::Spawn, format_args!("pthread_create")) {
        return libc::EAGAIN;
    }
    // The wrapper makes it `Send`.
    let argument = AtomicPtr::new(argument);
    let thread = baton::spawn(move || {
        start(argument.into_inner());
    });
    // SAFETY: the caller gives a place for the handle.
    unsafe { handle.write(thread) };
    switch_point();
    0
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pthread_join(handle: pthread_t, result: *mut *mut c_void) -> c_int {
    if !is_scheduled() {
        // SAFETY: the same contract.
        return unsafe { real::pthread_join()(handle, result) };
    }
    assert!(result.is_null(), "a thread's result is not modelled");
    let thread = baton::id_of(handle);
    switch_point();
    baton::wait(State::Joining(thread));
    0
}
