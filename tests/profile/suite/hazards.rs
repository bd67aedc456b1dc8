//! Sampling at the moments when a profiler is likely to deadlock or recurse. Every allocation is a
//! sample, and a test that hangs is ended and fails.

use std::backtrace::Backtrace;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{io, panic, thread};

use blockpool::Measure::{Allocated, Live};
use blockpool::ProfileOptions;

use super::output::FORMATS;
use super::{EXACT, Stacks, profiled, sites};
use crate::GLOBAL;

sites!(site_a, site_b);

struct AllocatesOnDrop;

impl Drop for AllocatesOnDrop {
    fn drop(&mut self) {
        std::mem::forget(site_a(100));
    }
}

/// Runs `work` while other threads repeat each of `others`.
fn while_repeating(others: &[&(dyn Fn() + Sync)], work: impl FnOnce()) {
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        for other in others {
            scope.spawn(|| {
                while !done.load(Relaxed) {
                    other();
                }
            });
        }
        let outcome = panic::catch_unwind(panic::AssertUnwindSafe(work));
        done.store(true, Relaxed);
        outcome.unwrap();
    });
}

fn churn() {
    drop([16, 3000, 2 << 20].map(site_b));
}

fn write_a_profile() {
    GLOBAL.profile().write_pprof(io::sink()).unwrap();
}

#[test]
fn during_a_panic_and_its_hook() {
    profiled(|| {
        panic::set_hook(Box::new(|_| {
            drop(AllocatesOnDrop);
            write_a_profile();
        }));
        let outcome = panic::catch_unwind(|| {
            let _unwound = AllocatesOnDrop;
            panic!("{}", site_b(1).len());
        });
        drop(panic::take_hook());
        assert!(outcome.is_err());
        assert_eq!(Stacks::now().through("site_a", Live), (200, 2));
    });
}

#[test]
fn during_the_program_s_own_backtraces() {
    profiled(|| {
        while_repeating(&[&write_a_profile], || {
            assert!(Backtrace::force_capture().to_string().contains("own_backtraces"));
            // Both callbacks run under that crate's lock, and the first inside the unwinder.
            backtrace::trace(|frame| {
                drop(AllocatesOnDrop);
                backtrace::resolve_frame(frame, |_| drop(site_b(100)));
                false
            });
        });
        let stacks = Stacks::now();
        assert_eq!(stacks.through("site_a", Live), (100, 1));
        assert!(stacks.through("site_b", Allocated).1 > 0);
    });
}

#[test]
fn while_threads_exit() {
    thread_local!(static LAST_WORDS: AllocatesOnDrop = const { AllocatesOnDrop });
    profiled(|| {
        for _ in 0..20 {
            thread::spawn(|| LAST_WORDS.with(|_| churn())).join().unwrap();
        }
        let stacks = Stacks::now();
        assert_eq!(stacks.through("site_a", Live), (2000, 20));
        assert_eq!(stacks.through("site_b", Live), (0, 0));
    });
}

#[test]
fn while_other_threads_write_profiles() {
    profiled(|| {
        let write_all = || {
            FORMATS.iter().for_each(|format| format(&GLOBAL.profile(), &mut io::sink()).unwrap())
        };
        let mut kept = Vec::new();
        while_repeating(&[&write_all, &write_a_profile, &churn], || {
            kept.extend((0..20_000).map(|_| site_a(10)));
        });
        let stacks = Stacks::now();
        assert_eq!(stacks.through("site_a", Live), (200_000, 20_000));
        assert_eq!(stacks.through("site_b", Live), (0, 0));
    });
}

#[test]
fn while_another_thread_starts_and_stops() {
    profiled(|| {
        let grow = || site_b(100).reserve(5000);
        while_repeating(&[&churn, &grow], || {
            for interval in (1..3000).step_by(10) {
                GLOBAL.start_profiling(ProfileOptions::new().interval(interval));
                assert!(GLOBAL.profile().total(Live).bytes >= 0);
                GLOBAL.stop_profiling();
            }
            GLOBAL.start_profiling(EXACT);
            churn();
        });
        assert_eq!(Stacks::now().through("site_b", Live), (0, 0));
    });
}

/// At the longest interval, a single sample stands for more bytes than the figures can hold.
#[test]
#[cfg(target_pointer_width = "64")]
fn a_block_picked_for_one_profile_is_not_weighed_by_the_next() {
    profiled(|| {
        let small = || drop(site_b(16));
        while_repeating(&[&small, &small, &small], || {
            for _ in 0..100 {
                GLOBAL.start_profiling(EXACT);
                while GLOBAL.profile().total(Allocated).blocks < 10 {
                    thread::yield_now();
                }
                GLOBAL.start_profiling(ProfileOptions::new().interval(usize::MAX));
                thread::yield_now();
                let profile = GLOBAL.profile();
                assert_eq!(profile.total(blockpool::Measure::AtPeak).bytes, 0, "{profile}");
            }
        });
    });
}

#[cfg(target_os = "linux")]
mod linux {
    use std::ffi::{CString, c_int, c_void};
    use std::os::unix::ffi::OsStringExt;
    use std::{env, fs, process, ptr};

    use super::*;

    /// Allocates while this thread holds the loader's lock.
    fn visit_libraries() {
        extern "C" fn on_library(_: *mut libc::dl_phdr_info, _: usize, _: *mut c_void) -> c_int {
            drop(site_b(100));
            0
        }
        // SAFETY: the callback uses none of its arguments.
        unsafe { libc::dl_iterate_phdr(Some(on_library), ptr::null_mut()) };
    }

    #[test]
    #[cfg(not(target_feature = "crt-static"))]
    fn while_libraries_are_loaded() {
        let plugin = env::current_exe().unwrap().with_file_name("libblockpool_test_plugin.so");
        let plugin = CString::new(plugin.into_os_string().into_vec()).unwrap();
        profiled(|| {
            while_repeating(&[&churn, &write_a_profile, &visit_libraries], || {
                for _ in 0..50 {
                    // SAFETY: the path is a C string, and nothing of the library is used.
                    unsafe {
                        let handle = libc::dlopen(plugin.as_ptr(), libc::RTLD_NOW);
                        assert!(!handle.is_null());
                        drop(AllocatesOnDrop);
                        assert_eq!(libc::dlclose(handle), 0);
                    }
                }
                visit_libraries();
            });
            let stacks = Stacks::now();
            assert_eq!(stacks.through("site_a", Live), (5000, 50));
            assert!(stacks.through("on_library", Allocated).1 > 0);
        });
    }

    #[test]
    #[ignore = "needs a C compiler"]
    fn in_a_library_s_constructor_and_destructor() {
        extern "C" fn called_back() {
            drop(AllocatesOnDrop);
            write_a_profile();
        }
        profiled(|| {
            let stem = format!("{}/calls_back_{}", env!("CARGO_TARGET_TMPDIR"), process::id());
            let (source, library) = (format!("{stem}.c"), format!("{stem}.so"));
            let code = format!(
                "__attribute__((constructor, destructor))
                 static void call(void) {{ ((void (*)(void)) {:p})(); }}",
                called_back as *const ()
            );
            fs::write(&source, code).unwrap();
            let mut cc = process::Command::new("cc");
            assert!(
                cc.args(["-shared", "-fPIC", &source, "-o", &library]).status().unwrap().success()
            );
            let path = CString::new(&*library).unwrap();
            while_repeating(&[&churn, &write_a_profile], || {
                // SAFETY: the path is a C string, and the library only calls a safe function.
                unsafe {
                    let handle = libc::dlopen(path.as_ptr(), libc::RTLD_NOW);
                    assert!(!handle.is_null());
                    assert_eq!(libc::dlclose(handle), 0);
                }
            });
            [source, library].iter().try_for_each(fs::remove_file).unwrap();
            assert_eq!(Stacks::now().through("site_a", Live), (200, 2));
        });
    }

    #[test]
    fn after_a_thread_has_lost_its_cache() {
        static KEY: std::sync::OnceLock<libc::pthread_key_t> = std::sync::OnceLock::new();
        /// Sets the key again for each further round of destructors, so as to outlast the heap's.
        extern "C" fn destructor(rounds: *mut c_void) {
            drop(AllocatesOnDrop);
            // SAFETY: the key is live.
            unsafe {
                libc::pthread_setspecific(KEY.wait().to_owned(), rounds.wrapping_byte_sub(1))
            };
        }
        profiled(|| {
            let mut key = 0;
            // SAFETY: the key is writable, and its values are only numbers.
            assert_eq!(unsafe { libc::pthread_key_create(&raw mut key, Some(destructor)) }, 0);
            KEY.set(key).unwrap();
            // SAFETY: the key is live.
            let arm = move || unsafe { libc::pthread_setspecific(key, ptr::without_provenance(3)) };
            assert_eq!(thread::spawn(arm).join().unwrap(), 0);
            assert_eq!(Stacks::now().through("site_a", Live), (300, 3));
        });
    }

    #[test]
    fn in_a_fork_s_handlers_and_in_its_child() {
        extern "C" fn handler() {
            drop(AllocatesOnDrop);
        }
        profiled(|| {
            // SAFETY: the handler is a safe function.
            unsafe { libc::pthread_atfork(Some(handler), Some(handler), Some(handler)) };
            while_repeating(&[&churn, &write_a_profile], || {
                for earlier_forks in 0..4 {
                    let counted = || Stacks::now().through("site_a", Live).1;
                    let child = || assert_eq!(counted(), 2 * earlier_forks + 2);
                    assert!(crate::support::child::survives_fork(child));
                }
            });
        });
    }

    /// GCC's unwinder takes a lock once a frame has been registered, as a JIT does, and a child can
    /// inherit that lock from a thread that was panicking.
    #[test]
    #[cfg(all(target_env = "gnu", target_endian = "little"))]
    fn a_child_that_stops_profiling_never_needs_the_unwinder() {
        unsafe extern "C" {
            fn __register_frame(table: *const u32);
        }
        /// One common entry with no instructions, and the table's end.
        static TABLE: [u32; 5] = [12, 0, 0x7801_0001, 0x10, 0];
        profiled(|| {
            // SAFETY: the table is well formed, and lives for ever.
            unsafe { __register_frame(TABLE.as_ptr()) };
            let unwind = || drop(panic::catch_unwind(|| panic::resume_unwind(Box::new(()))));
            while_repeating(&[&unwind], || {
                for _ in 0..100 {
                    assert!(crate::support::child::survives_fork(|| {
                        GLOBAL.stop_profiling();
                        let before = GLOBAL.profile().total(Allocated);
                        churn();
                        assert_eq!(GLOBAL.profile().total(Allocated), before);
                    }));
                }
            });
        });
    }

    #[test]
    fn errno_is_left_alone() {
        profiled(|| {
            // SAFETY: closing no file only fails.
            unsafe { libc::close(-1) };
            churn();
            assert_eq!(io::Error::last_os_error().raw_os_error(), Some(libc::EBADF));
        });
    }
}
