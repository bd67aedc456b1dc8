//! `BLOCKPOOL_PROFILE`. Each test runs itself again as the program that is profiled.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::{self, Command, Output};
use std::sync::Barrier;
use std::{env, fs, mem, thread};

use blockpool::Measure::{AtPeak, Live};

use super::limit::{IS_THE_TEST_S, keep_the_harness_waiting};
use super::{EXACT, Stacks, sites};
use crate::GLOBAL;
use crate::support::child::survives_fork;

sites!(site_a, site_b);

/// So large that it is always a sample, and stands for itself alone.
const BLOCK: usize = 32 << 20;
const ONE_BLOCK: (i64, i64) = (BLOCK as i64, 1);
const IS_THE_PROGRAM: &str = "BLOCKPOOL_TEST_PROGRAM";

/// A test's program, and the empty folder in which it starts.
struct Program {
    file: PathBuf,
    folder: PathBuf,
}

impl Program {
    /// In the program itself, this runs `main` and returns `None`.
    fn new(main: impl FnOnce()) -> Option<Self> {
        if env::var_os(IS_THE_PROGRAM).is_some() {
            main();
            return None;
        }
        let name = format!("at_exit_{}_{:?}", process::id(), thread::current().id());
        let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
        fs::create_dir_all(&folder).unwrap();
        Some(Self { file: env::current_exe().unwrap(), folder })
            .filter(|_| !crate::support::child::is_emulated())
    }

    fn run(&self, variable: impl AsRef<OsStr>) -> Output {
        Command::new(&self.file)
            .args([thread::current().name().unwrap(), "--exact", "--nocapture"])
            .env(IS_THE_PROGRAM, "1")
            .env("BLOCKPOOL_PROFILE", variable)
            .current_dir(&self.folder)
            .output()
            .unwrap()
    }

    fn run_cleanly(&self, variable: &str) {
        let output = self.run(variable);
        assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    }

    fn files(&self) -> Vec<String> {
        let entries = fs::read_dir(&self.folder).unwrap();
        entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect()
    }

    fn stacks(&self, file: &str) -> Stacks {
        Stacks(serde_json::from_slice(&fs::read(self.folder.join(file)).unwrap()).unwrap())
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        fs::remove_dir_all(&self.folder).unwrap();
    }
}

#[test]
fn the_extension_chooses_the_format_and_an_empty_name_does_nothing() {
    let Some(program) = Program::new(|| {
        mem::forget(site_a(BLOCK));
        drop(site_b(BLOCK));
    }) else {
        return;
    };
    program.run_cleanly("");
    assert!(program.files().is_empty());

    fs::write(program.folder.join("heap.json"), "an older and longer file".repeat(9999)).unwrap();
    program.run_cleanly("heap.json");
    let stacks = program.stacks("heap.json");
    assert_eq!(stacks.through("site_a", Live), ONE_BLOCK);
    assert_eq!(stacks.through("site_b", Live), (0, 0));
    assert_eq!(stacks.through("site_b", AtPeak), ONE_BLOCK);

    program.run_cleanly("heap.pb");
    let pprof = fs::read(program.folder.join("heap.pb")).unwrap();
    let pprof = String::from_utf8_lossy(&pprof);
    assert!(pprof.contains("inuse_space") && pprof.contains("site_a"));
}

#[test]
fn exit_writes_where_the_program_began_even_with_a_busy_thread_and_a_full_heap() {
    let Some(program) = Program::new(|| {
        let _kept = site_a(BLOCK);
        fs::create_dir("elsewhere").unwrap();
        env::set_current_dir("elsewhere").unwrap();
        static HAS_STARTED: Barrier = Barrier::new(2);
        thread::spawn(move || {
            IS_THE_TEST_S.set(true);
            HAS_STARTED.wait();
            loop {
                _ = Vec::<u8>::new().try_reserve(5000);
                thread::yield_now();
            }
        });
        HAS_STARTED.wait();
        IS_THE_TEST_S.set(true);
        GLOBAL.set_on_limit(Some(|_| keep_the_harness_waiting()));
        GLOBAL.set_limit(Some(BLOCK));
        process::exit(7);
    }) else {
        return;
    };
    assert_eq!(program.run("heap.json").status.code(), Some(7));
    assert_eq!(program.stacks("heap.json").through("site_a", Live), ONE_BLOCK);
}

#[test]
fn the_program_s_own_profile_is_written_in_its_place() {
    let Some(program) = Program::new(|| {
        GLOBAL.start_profiling(EXACT);
        mem::forget(site_a(10));
    }) else {
        return;
    };
    program.run_cleanly("heap.json");
    assert_eq!(program.stacks("heap.json").through("site_a", Live), (10, 1));
}

#[test]
fn a_bad_path_gets_one_line_and_leaves_the_status_alone() {
    let Some(program) = Program::new(|| process::exit(3)) else { return };
    for (path, reason) in [
        ("no\nfolder/heap.pb", "No such file"),
        (".", "Is a directory"),
        ("/dev/full", "No space"),
        (&"long".repeat(5000), "too long"),
    ] {
        let output = program.run(path);
        let line = String::from_utf8(output.stderr).unwrap();
        assert_eq!((output.status.code(), line.lines().count()), (Some(3), 1), "{line}");
        assert!(line.starts_with("blockpool: cannot write BLOCKPOOL_PROFILE"), "{line}");
        assert!(line.contains(&path.escape_debug().to_string()) && line.contains(reason), "{line}");
    }
}

#[test]
fn a_forked_child_writes_only_a_file_of_its_own() {
    let Some(program) = Program::new(|| {
        mem::forget(site_a(BLOCK));
        assert!(survives_fork(|| {
            mem::forget(site_b(BLOCK));
            process::exit(0)
        }));
        assert!(!Path::new("heap.json").exists());
    }) else {
        return;
    };
    program.run_cleanly("heap-%p.json");
    let mut found = Vec::from_iter(program.files().iter().map(|file| {
        let stacks = program.stacks(file);
        assert_eq!(*file, format!("heap-{}.json", stacks.0["pid"]));
        ["site_a", "site_b"].map(|site| stacks.through(site, Live))
    }));
    found.sort();
    assert_eq!(found, [[ONE_BLOCK, (0, 0)], [ONE_BLOCK, ONE_BLOCK]]);

    program.run_cleanly("heap.json");
    assert_eq!(program.stacks("heap.json").through("site_b", Live), (0, 0));
}

#[test]
fn a_program_that_inherits_the_variable_is_overwritten_by_its_parent() {
    let Some(program) = Program::new(|| {
        if env::var(IS_THE_PROGRAM).unwrap() == "child" {
            return mem::forget(site_b(BLOCK));
        }
        mem::forget(site_a(BLOCK));
        let mut child = Command::new(env::current_exe().unwrap());
        child.args(env::args_os().skip(1)).env(IS_THE_PROGRAM, "child");
        assert!(child.status().unwrap().success());
        assert!(fs::read_to_string("heap.json").unwrap().contains("site_b"));
    }) else {
        return;
    };
    program.run_cleanly("heap.json");
    let stacks = program.stacks("heap.json");
    assert_eq!(["site_a", "site_b"].map(|site| stacks.through(site, Live)), [ONE_BLOCK, (0, 0)]);
}

/// The program is set-group-ID, which the kernel treats as it does set-user-ID. It keeps its user, and
/// so could still write the file.
#[test]
fn a_privileged_program_ignores_the_variable() {
    use std::os::unix::fs::{PermissionsExt, chown};
    const NO_GROUP: u32 = 65534;
    // SAFETY: the call has no precondition.
    let main = || println!("secure: {}", unsafe { libc::getauxval(libc::AT_SECURE) });
    let Some(mut program) = Program::new(main) else { return };
    let copy = program.folder.join("program");
    // A child of another test could inherit a file that this process was writing, and keep it busy.
    assert!(Command::new("cp").arg(&program.file).arg(&copy).status().unwrap().success());
    program.file = copy;
    program.run_cleanly("plain.pb");
    assert!(program.folder.join("plain.pb").exists());

    if chown(&program.file, None, Some(NO_GROUP)).is_err() {
        return eprintln!("skipped: only root can make such a program");
    }
    fs::set_permissions(&program.file, fs::Permissions::from_mode(0o2710)).unwrap();
    let output = program.run("privileged.pb");
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    if String::from_utf8_lossy(&output.stdout).contains("secure: 0") {
        return eprintln!("skipped: this system does not honour set-group-ID");
    }
    assert!(!program.folder.join("privileged.pb").exists());
}

#[test]
#[cfg(all(target_env = "gnu", not(target_feature = "crt-static")))]
fn a_library_writes_its_profile_when_it_is_unloaded() {
    use std::ffi::{CString, c_void};
    use std::os::unix::ffi::OsStringExt;
    let Some(program) = Program::new(|| {
        let plugin = env::current_exe().unwrap().with_file_name("libblockpool_test_plugin.so");
        let plugin = CString::new(plugin.into_os_string().into_vec()).unwrap();
        // SAFETY: the names are C strings, that is the function's type, and it is not used again.
        unsafe {
            let handle = libc::dlopen(plugin.as_ptr(), libc::RTLD_NOW);
            let function = libc::dlsym(handle, c"pooled_blocks".as_ptr());
            mem::transmute::<*mut c_void, extern "C" fn(usize) -> usize>(function)(2_000_000);
            assert_eq!(libc::dlclose(handle), 0);
            assert!(libc::dlopen(plugin.as_ptr(), libc::RTLD_NOW | libc::RTLD_NOLOAD).is_null());
        }
        fs::rename("heap.json", "library.json").unwrap();
    }) else {
        return;
    };
    program.run_cleanly("heap.json");
    assert!(program.stacks("library.json").through("pooled_blocks", AtPeak).0 > 8_000_000);
    assert_eq!(program.stacks("heap.json").through("pooled_blocks", AtPeak), (0, 0));
}
