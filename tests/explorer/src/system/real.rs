//! The C library's own definitions of the symbols that this program replaces.

use std::ffi::{c_int, c_long, c_void};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicPtr, AtomicU32};
use std::{mem, ptr};

use libc::{clockid_t, cpu_set_t, off_t, pid_t, pthread_attr_t, pthread_t, timespec};

pub type Start = extern "C" fn(*mut c_void) -> *mut c_void;

macro_rules! next_definitions {
    ($($name:ident($($parameters:tt)*) -> $result:ty;)*) => {
        $(pub fn $name() -> unsafe extern "C" fn($($parameters)*) -> $result {
            static FOUND: AtomicPtr<c_void> = AtomicPtr::new(ptr::null_mut());
            if FOUND.load(Relaxed).is_null() {
                let name = concat!(stringify!($name), "\0").as_ptr().cast();
                // SAFETY: the name is a C string.
                FOUND.store(unsafe { libc::dlsym(libc::RTLD_NEXT, name) }, Relaxed);
            }
            type Function = unsafe extern "C" fn($($parameters)*) -> $result;
            // SAFETY: it is null, or the C library's function, which has this signature.
            unsafe { mem::transmute::<*mut c_void, Option<Function>>(FOUND.load(Relaxed)) }
                .expect("the C library is linked dynamically")
        })*

        /// Looks each up now, rather than in every child.
        pub fn find_all() {
            $($name();)*
        }
    };
}

next_definitions! {
    clock_gettime(clockid_t, *mut timespec) -> c_int;
    nanosleep(*const timespec, *mut timespec) -> c_int;
    sched_yield() -> c_int;
    sched_getaffinity(pid_t, usize, *mut cpu_set_t) -> c_int;
    mmap(*mut c_void, usize, c_int, c_int, c_int, off_t) -> *mut c_void;
    munmap(*mut c_void, usize) -> c_int;
    mprotect(*mut c_void, usize, c_int) -> c_int;
    madvise(*mut c_void, usize, c_int) -> c_int;
    syscall(c_long, ...) -> c_long;
    pthread_create(*mut pthread_t, *const pthread_attr_t, Start, *mut c_void) -> c_int;
    pthread_join(pthread_t, *mut *mut c_void) -> c_int;
}

/// Waits with no timeout, or wakes.
pub fn futex(word: &AtomicU32, operation: c_int, value: u32) {
    let (operation, timeout) = (operation | libc::FUTEX_PRIVATE_FLAG, ptr::null::<timespec>());
    // SAFETY: the word is live, and the timeout may be null.
    unsafe { syscall()(libc::SYS_futex, word.as_ptr(), operation, value, timeout) };
}
