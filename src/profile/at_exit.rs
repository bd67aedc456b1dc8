//! Profiles a whole run if `BLOCKPOOL_PROFILE` names a file, and writes that file at exit.
//!
//! It begins inside the first allocation, whose caller may hold any lock, even the standard
//! library's on the environment. So until the exit it uses neither that nor the global allocator.

use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::string::ToString;
use std::sync::OnceLock;
use std::vec::Vec;
use std::{format, panic, process};

use super::options::ProfileOptions;
use super::process::{self as this_process, Text};
use super::session;
use crate::memory::beyond_limit;
use crate::memory::os::{keeping_last_error, write_stderr};

struct Destination {
    file: Text,
    /// The working directory at the start, if there was one.
    folder: Option<Text>,
    /// The process that read the variable. Its forked children inherit all this.
    process: u32,
}

static DESTINATION: OnceLock<Destination> = OnceLock::new();

/// Only the first call in a process does anything, and no caller waits for it.
#[inline(always)]
pub(crate) fn start_if_asked() {
    static HAS_LOOKED: AtomicBool = AtomicBool::new(false);
    if !HAS_LOOKED.load(Relaxed) && !HAS_LOOKED.swap(true, Relaxed) {
        start();
    }
}

#[cold]
#[inline(never)]
fn start() {
    keeping_last_error(|| {
        let Some(file) = this_process::profile_variable() else { return };
        let folder = this_process::working_directory();
        DESTINATION.get_or_init(|| Destination { file, folder, process: process::id() });
        this_process::at_exit(on_exit);
        session::start(ProfileOptions::new());
    });
}

extern "C" fn on_exit() {
    if let Some(destination) = DESTINATION.get().filter(|_| !this_process::has_lost_threads()) {
        // A panic would abort here, and so change the exit status.
        drop(panic::catch_unwind(|| beyond_limit(|| destination.fill())));
    }
}

impl Destination {
    fn fill(&self) {
        let file = self.file.to_os_string();
        let own_file = with_process_id(&file);
        if own_file.is_none() && self.process != process::id() {
            return;
        }
        let folder = self.folder.as_ref().map(Text::to_os_string).unwrap_or_default();
        let path = Path::new(&folder).join(own_file.unwrap_or(file));
        if let Err(error) = write(&path) {
            let line = format!("blockpool: cannot write BLOCKPOOL_PROFILE to {path:?}: {error}\n");
            write_stderr(line.as_bytes());
        }
    }
}

/// The name with this process's ID for each `%p`, if it has any.
fn with_process_id(name: &OsStr) -> Option<OsString> {
    let name = name.to_str().filter(|name| name.contains("%p"))?;
    Some(name.replace("%p", &process::id().to_string()).into())
}

fn write(path: &Path) -> io::Result<()> {
    let profile = session::profile();
    let mut file = File::options().write(true).create(true).truncate(false).open(path)?;
    let mut bytes = Vec::new();
    if path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("json")) {
        profile.write_dhat(&mut bytes)?;
    } else {
        profile.write_pprof(&mut bytes)?;
    }
    // Processes that share the file take turns, where the system has locks, so one profile is whole.
    if file.metadata()?.is_file() {
        drop(file.lock());
        file.set_len(0)?;
    }
    file.write_all(&bytes)
}
