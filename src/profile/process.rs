//! What `at_exit` asks of the process, without the global allocator or the standard library's locks.

use std::ffi::OsString;

use allocator_api2_02::vec::Vec;

use super::capped::Capped;

pub(super) use system::{at_exit, has_lost_threads, profile_variable, working_directory};

/// A string in the system's encoding, which is not empty.
pub(super) struct Text(Vec<system::Unit, Capped>);

impl Text {
    /// `fill` is given room for so many units, and returns how many it used.
    #[allow(dead_code, reason = "some systems have no text to read")]
    fn read(room: usize, fill: impl FnOnce(&mut [system::Unit]) -> Option<usize>) -> Option<Self> {
        let mut units = Vec::new_in(Capped(usize::MAX));
        units.try_reserve_exact(room).ok()?;
        units.resize(room, 0);
        let used = fill(&mut units).filter(|used| (1..=room).contains(used))?;
        units.truncate(used);
        Some(Self(units))
    }

    pub(super) fn to_os_string(&self) -> OsString {
        system::decode(&self.0)
    }
}

#[cfg(all(not(miri), any(target_os = "linux", target_vendor = "apple")))]
mod system {
    use core::ffi::CStr;
    use std::os::unix::ffi::OsStringExt;

    use super::{OsString, Text};

    pub(super) type Unit = u8;

    pub(super) fn decode(units: &[Unit]) -> OsString {
        OsString::from_vec(units.into())
    }

    /// Whether the program has rights that whoever set its environment may lack.
    fn is_privileged() -> bool {
        // SAFETY: the call has no precondition.
        #[cfg(target_os = "linux")]
        return unsafe { libc::getauxval(libc::AT_SECURE) != 0 };
        #[cfg(target_vendor = "apple")]
        {
            // SAFETY: this is the function's signature, and it has no precondition.
            unsafe extern "C" {
                safe fn issetugid() -> core::ffi::c_int;
            }
            issetugid() != 0
        }
    }

    pub(in super::super) fn profile_variable() -> Option<Text> {
        // SAFETY: the name is a C string, and so is a value. Whoever changes the environment must
        // see to it that no other thread reads it.
        let value = unsafe {
            let value = libc::getenv(c"BLOCKPOOL_PROFILE".as_ptr());
            (!value.is_null() && !is_privileged()).then(|| CStr::from_ptr(value).to_bytes())?
        };
        Text::read(value.len(), |room| {
            room.copy_from_slice(value);
            Some(value.len())
        })
    }

    pub(in super::super) fn working_directory() -> Option<Text> {
        Text::read(libc::PATH_MAX as usize, |room| {
            // SAFETY: the pointer and length are a slice's.
            let found = unsafe { libc::getcwd(room.as_mut_ptr().cast(), room.len()) };
            room.iter().position(|&unit| unit == 0).filter(|_| !found.is_null())
        })
    }

    /// A library's handler is called when the library is unloaded, if that comes first.
    pub(in super::super) fn at_exit(handler: extern "C" fn()) {
        // SAFETY: the handler is a safe function.
        unsafe { libc::atexit(handler) };
    }

    pub(in super::super) fn has_lost_threads() -> bool {
        false
    }
}

#[cfg(all(not(miri), windows))]
mod system {
    use core::ffi::c_int;
    use std::os::windows::ffi::OsStringExt;

    use windows_sys::Win32::System::Environment::{GetCurrentDirectoryW, GetEnvironmentVariableW};

    use super::{OsString, Text};
    // At exit, a library's handlers run after the other threads were ended, whatever they held.
    pub(in super::super) use crate::memory::os::RtlDllShutdownInProgress as has_lost_threads;

    pub(super) type Unit = u16;

    pub(super) fn decode(units: &[Unit]) -> OsString {
        OsString::from_wide(units)
    }

    /// `ask` returns the length that it wrote, or else the room that it needs.
    fn read(ask: impl Fn(&mut [Unit]) -> u32) -> Option<Text> {
        Text::read(ask(&mut [0]) as usize, |room| Some(ask(room) as usize))
    }

    pub(in super::super) fn profile_variable() -> Option<Text> {
        let name = windows_sys::w!("BLOCKPOOL_PROFILE");
        // SAFETY: the name ends with a zero, and the pointer and length are a slice's.
        read(|room| unsafe { GetEnvironmentVariableW(name, room.as_mut_ptr(), room.len() as u32) })
    }

    pub(in super::super) fn working_directory() -> Option<Text> {
        // SAFETY: the pointer and length are a slice's.
        read(|room| unsafe { GetCurrentDirectoryW(room.len() as u32, room.as_mut_ptr()) })
    }

    pub(in super::super) fn at_exit(handler: extern "C" fn()) {
        // SAFETY: this is the C runtime's signature, and any safe function will do.
        unsafe extern "C" {
            safe fn atexit(handler: extern "C" fn()) -> c_int;
        }
        atexit(handler);
    }
}

/// Elsewhere the variable is ignored.
#[cfg(any(miri, not(any(target_os = "linux", target_vendor = "apple", windows))))]
mod system {
    use super::{OsString, Text};

    pub(super) type Unit = u8;

    pub(super) fn decode(_: &[Unit]) -> OsString {
        OsString::new()
    }

    pub(in super::super) fn profile_variable() -> Option<Text> {
        None
    }

    pub(in super::super) fn working_directory() -> Option<Text> {
        None
    }

    pub(in super::super) fn at_exit(_: extern "C" fn()) {}

    pub(in super::super) fn has_lost_threads() -> bool {
        false
    }
}
