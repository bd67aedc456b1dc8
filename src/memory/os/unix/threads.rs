//! Starting threads, hearing of their exit, and fencing them.

use core::ffi::c_void;
use core::mem::MaybeUninit;
use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::io;

pub(in super::super) fn processors() -> usize {
    // SAFETY: all zeros is the empty set, which the call fills in.
    #[cfg(target_os = "linux")]
    unsafe {
        let mut allowed: libc::cpu_set_t = core::mem::zeroed();
        if libc::sched_getaffinity(0, size_of_val(&allowed), &raw mut allowed) == 0 {
            return libc::CPU_COUNT(&allowed) as usize;
        }
    }
    // SAFETY: `sysconf` has no precondition.
    usize::try_from(unsafe { libc::sysconf(libc::_SC_NPROCESSORS_ONLN) }).unwrap_or(1)
}

/// The only way on Apple's systems is to read each thread's registers, which can hang under Rosetta.
pub(crate) const CAN_FENCE: bool = cfg!(target_os = "linux");

fn membarrier(_command: libc::c_int) -> bool {
    // SAFETY: the call takes no pointer.
    #[cfg(target_os = "linux")]
    return unsafe { libc::syscall(libc::SYS_membarrier, _command, 0, 0) == 0 };
    #[cfg(not(target_os = "linux"))]
    false
}

/// A child of `fork` inherits the registration.
pub(in super::super) fn prepare_fence() -> bool {
    const REGISTER_PRIVATE_EXPEDITED: libc::c_int = 16;
    static IS_REGISTERED: AtomicBool = AtomicBool::new(false);
    let is_registered = IS_REGISTERED.load(Relaxed) || membarrier(REGISTER_PRIVATE_EXPEDITED);
    IS_REGISTERED.fetch_or(is_registered, Relaxed);
    is_registered
}

pub(in super::super) fn fence_other_threads() -> bool {
    const PRIVATE_EXPEDITED: libc::c_int = 8;
    membarrier(PRIVATE_EXPEDITED)
}

/// A thread of the allocator's own. One of std's would allocate, and keep a library from unloading.
///
/// Invariant: the thread has been neither joined nor detached.
pub(crate) struct Thread(libc::pthread_t);

// SAFETY: any thread may join another.
unsafe impl Send for Thread {}

impl Thread {
    /// The thread gets none of the program's signals.
    pub(crate) fn spawn(body: fn()) -> io::Result<Self> {
        extern "C" fn start(body: *mut c_void) -> *mut c_void {
            // SAFETY: the name is a C string that is short enough, and `spawn` passed a `fn()`.
            unsafe {
                #[cfg(target_os = "linux")]
                libc::pthread_setname_np(libc::pthread_self(), c"blockpool".as_ptr());
                core::mem::transmute::<*mut c_void, fn()>(body)();
            }
            ptr::null_mut()
        }
        let (mut all, mut old, mut thread) =
            (MaybeUninit::uninit(), MaybeUninit::uninit(), MaybeUninit::uninit());
        // SAFETY: each call initialises what a later one reads.
        unsafe {
            libc::sigfillset(all.as_mut_ptr());
            libc::pthread_sigmask(libc::SIG_SETMASK, all.as_ptr(), old.as_mut_ptr());
            let error =
                libc::pthread_create(thread.as_mut_ptr(), ptr::null(), start, body as *mut c_void);
            libc::pthread_sigmask(libc::SIG_SETMASK, old.as_ptr(), ptr::null_mut());
            if error == 0 {
                Ok(Self(thread.assume_init()))
            } else {
                Err(io::Error::from_raw_os_error(error))
            }
        }
    }

    /// Waits for the thread to end, unless that is the calling one.
    pub(crate) fn join(self) {
        // SAFETY: the struct's invariant.
        unsafe {
            if libc::pthread_self() != self.0 {
                libc::pthread_join(self.0, ptr::null_mut());
            }
        }
    }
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
