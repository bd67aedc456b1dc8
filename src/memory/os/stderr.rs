//! Writes without std's lock on stderr, which this thread or a vanished one may hold.

pub(crate) fn write_stderr(mut text: &[u8]) {
    while !text.is_empty()
        && let Some(written @ 1..) = super::keeping_last_error(|| write(text))
    {
        text = text.get(written..).unwrap_or_default();
    }
}

#[cfg(unix)]
fn write(text: &[u8]) -> Option<usize> {
    // SAFETY: the pointer and length are a slice's.
    unsafe { libc::write(libc::STDERR_FILENO, text.as_ptr().cast(), text.len()) }.try_into().ok()
}

#[cfg(windows)]
fn write(text: &[u8]) -> Option<usize> {
    use std::io::Write;
    use std::os::windows::io::{AsRawHandle, FromRawHandle};
    let handle = Some(std::io::stderr().as_raw_handle()).filter(|handle| !handle.is_null())?;
    // SAFETY: the standard handles stay open, and this file is never dropped.
    core::mem::ManuallyDrop::new(unsafe { std::fs::File::from_raw_handle(handle) }).write(text).ok()
}

/// There is no other way to it.
#[cfg(not(any(unix, windows)))]
fn write(text: &[u8]) -> Option<usize> {
    std::io::Write::write(&mut std::io::stderr(), text).ok()
}
