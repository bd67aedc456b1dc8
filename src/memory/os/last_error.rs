//! Keeps `errno`, or Windows's last error, as the program left it.
//!
//! Programs allocate and free between a failed call and the look at its error.

use std::thread::LocalKey;

#[inline]
pub(crate) fn keeping_last_error<R>(call: impl FnOnce() -> R) -> R {
    #[cfg(any(unix, windows))]
    let error = errno::errno();
    let result = call();
    #[cfg(any(unix, windows))]
    errno::set_errno(error);
    result
}

/// Uses a thread-local. `None` once it has been destroyed.
#[inline(always)]
pub(crate) fn with_local<T, R>(key: &'static LocalKey<T>, with: impl FnOnce(&T) -> R) -> Option<R> {
    // There std emulates thread-locals with `TlsGetValue`, which clears the last error.
    if cfg!(all(windows, not(target_env = "msvc"))) {
        keeping_last_error(|| key.try_with(with).ok())
    } else {
        key.try_with(with).ok()
    }
}
