//! Shared libraries that each have the heap as their global allocator.

use std::ffi::{CString, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::{env, fs, process, thread};

use crate::support::child::{isolated, survives_fork};
use crate::support::threads::on_threads;

type PooledBlocks = extern "C" fn(usize) -> usize;

/// Cargo builds it beside this test, from `tests/plugin`.
fn library() -> PathBuf {
    env::current_exe().unwrap().with_file_name("libblockpool_test_plugin.so")
}

fn open(path: &Path, flags: libc::c_int) -> *mut c_void {
    let path = CString::new(path.as_os_str().as_bytes()).unwrap();
    // SAFETY: the path is a C string, and loading the plugin runs none of its code.
    unsafe { libc::dlopen(path.as_ptr(), libc::RTLD_NOW | flags) }
}

fn load(path: &Path) -> (*mut c_void, PooledBlocks) {
    let handle = open(path, 0);
    assert!(!handle.is_null(), "{} does not load", path.display());
    // SAFETY: the handle is open, and the symbol has this type.
    let function: Option<PooledBlocks> =
        unsafe { std::mem::transmute(libc::dlsym(handle, c"pooled_blocks".as_ptr())) };
    (handle, function.unwrap())
}

#[test]
fn a_worker_exits_and_the_host_forks_after_an_unload() {
    isolated(|| {
        for _ in 0..3 {
            let (handle, pooled_blocks) = load(&library());
            let (sender, receiver) = mpsc::channel();
            let (wake, sleep) = mpsc::channel::<()>();
            let worker = thread::spawn(move || {
                sender.send(pooled_blocks(1000)).unwrap();
                sleep.recv().unwrap_err();
            });
            assert_eq!(receiver.recv(), Ok(1000));
            // SAFETY: the handle is open, and the worker has returned from the library.
            assert_eq!(unsafe { libc::dlclose(handle) }, 0);
            if cfg!(target_env = "gnu") {
                assert!(open(&library(), libc::RTLD_NOLOAD).is_null(), "it is still loaded");
            }
            drop(wake);
            worker.join().unwrap();
            assert!(survives_fork(|| ()));
        }
    });
}

#[test]
#[cfg(target_env = "gnu")]
fn an_unload_ends_the_background_thread_whether_it_works_or_sleeps() {
    use crate::support::proc::tasks_named;
    use crate::support::threads::eventually;

    isolated(|| {
        for blocks in [0, 100_000, 0, 1000] {
            let (handle, pooled_blocks) = load(&library());
            // SAFETY: the handle is open, and the symbol has this type.
            let start: Option<extern "C" fn() -> bool> = unsafe {
                std::mem::transmute(libc::dlsym(handle, c"start_background_release".as_ptr()))
            };
            assert!(start.unwrap()());
            eventually(|| tasks_named("blockpool").len() == 1);
            assert_eq!(pooled_blocks(blocks), blocks);
            // SAFETY: the handle is open, and no call into the library is under way.
            assert_eq!(unsafe { libc::dlclose(handle) }, 0);
            assert!(open(&library(), libc::RTLD_NOLOAD).is_null(), "it is still loaded");
            eventually(|| tasks_named("blockpool").is_empty());
        }
    });
}

#[test]
#[cfg(target_env = "gnu")]
fn an_unload_gives_back_what_is_not_live() {
    use crate::support::proc::resident_bytes;

    if crate::support::child::is_emulated() {
        return eprintln!("skipped: the figures would be the emulator's");
    }
    isolated(|| {
        let load_and_use = || {
            let (handle, pooled_blocks) = load(&library());
            assert_eq!(pooled_blocks(600_000), 600_000);
            // SAFETY: the handle is open, and no call into the library is under way.
            assert_eq!(unsafe { libc::dlclose(handle) }, 0);
        };
        load_and_use();
        let before = resident_bytes();
        (0..10).for_each(|_| load_and_use());
        assert!(resident_bytes() < before + 4 * crate::MIB, "{}", resident_bytes() - before);
    });
}

#[test]
fn twenty_copies_are_loaded_at_once() {
    isolated(|| {
        let load_copy = |n| {
            let name = format!("plugin-{}-{n}.so", process::id());
            let copy = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
            fs::copy(library(), &copy).unwrap();
            let (_, pooled_blocks) = load(&copy);
            fs::remove_file(copy).unwrap();
            pooled_blocks
        };
        let copies: Vec<_> = (0..20).map(load_copy).collect();
        on_threads(4, |_| assert!(copies.iter().all(|pooled_blocks| pooled_blocks(1000) == 1000)));
    });
}
