//! Runs part of a test in a process of its own, for a fresh heap, a limit or a crash.

use std::io::Read;
use std::process::{Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

const CASE: &str = "BLOCKPOOL_TEST_CASE";
/// An emulator to start the child with, where this binary cannot be run directly.
const RUNNER: &str = "BLOCKPOOL_TEST_RUNNER";
/// Far beyond any test's time, so that it only ever means a hang.
const DEADLINE: Duration = Duration::from_secs(240);
const FINISHED: &str = "the child finished its case";

pub struct Outcome {
    pub status: ExitStatus,
    pub stderr: String,
}

impl Outcome {
    pub fn finished(&self) -> bool {
        self.status.success() && self.stderr.contains(FINISHED)
    }
}

/// Runs the calling test again in a child, where only the `body` of this `case` is run.
///
/// Returns `None` in a child that was started for another case of the same test.
pub fn run(case: &str, body: impl FnOnce()) -> Option<Outcome> {
    match env::var(CASE) {
        Ok(chosen) if chosen == case => {
            body();
            eprintln!("{FINISHED}");
            std::process::exit(0)
        }
        Ok(_) => None,
        Err(_) => Some(spawn(case)),
    }
}

/// Runs `body` in a child, and asserts that it gets to its end.
pub fn isolated(body: impl FnOnce()) {
    isolated_case("isolated", body);
}

/// `isolated`, for one of a test's several cases.
pub fn isolated_case(case: impl ToString, body: impl FnOnce()) {
    let case = case.to_string();
    if let Some(outcome) = run(&case, body) {
        assert!(outcome.finished(), "{case}: {}\n{}", outcome.status, outcome.stderr);
    }
}

/// `run`, for a body that should abort. Returns what it printed.
pub fn aborting(case: &str, body: impl FnOnce()) -> Option<String> {
    let Outcome { status, stderr } = run(case, || {
        // SAFETY: the limit is a valid value.
        #[cfg(unix)]
        unsafe {
            libc::setrlimit(libc::RLIMIT_CORE, &libc::rlimit { rlim_cur: 0, rlim_max: 0 });
        }
        body();
    })?;
    #[cfg(unix)]
    let aborted = std::os::unix::process::ExitStatusExt::signal(&status) == Some(libc::SIGABRT);
    #[cfg(not(unix))]
    let aborted = !matches!(status.code(), Some(0 | 101));
    assert!(aborted, "{case}: {status}\n{stderr}");
    Some(stderr)
}

pub fn is_emulated() -> bool {
    env::var_os(RUNNER).is_some()
}

fn spawn(case: &str) -> Outcome {
    let test = thread::current().name().expect("a test's thread is named after it").to_owned();
    let mut words: Vec<_> =
        env::var(RUNNER).unwrap_or_default().split_whitespace().map(Into::into).collect();
    words.push(env::current_exe().unwrap().into_os_string());
    let mut child = Command::new(&words[0])
        .args(&words[1..])
        .args([&test, "--exact", "--include-ignored", "--nocapture"])
        .env(CASE, case)
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut pipe = child.stderr.take().unwrap();
    let reader = thread::spawn(move || {
        let mut bytes = Vec::new();
        pipe.read_to_end(&mut bytes).unwrap();
        String::from_utf8_lossy(&bytes).into_owned()
    });
    let start = Instant::now();
    let status = loop {
        if let Some(status) = child.try_wait().unwrap() {
            break status;
        }
        if start.elapsed() > DEADLINE {
            child.kill().unwrap();
            panic!("{test} ({case}) hangs");
        }
        thread::sleep(Duration::from_millis(1));
    };
    Outcome { status, stderr: reader.join().unwrap() }
}

/// Whether `work` ran to its end in a forked child.
#[cfg(unix)]
pub fn survives_fork(work: impl FnOnce()) -> bool {
    // SAFETY: the child uses only the allocators, which are meant for that, and never returns.
    unsafe {
        let child = libc::fork();
        assert!(child >= 0);
        if child == 0 {
            // Ends a deadlock.
            libc::alarm(60);
            libc::_exit(
                std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).is_err().into(),
            );
        }
        let mut status = 0;
        libc::waitpid(child, &raw mut status, 0) == child && status == 0
    }
}
