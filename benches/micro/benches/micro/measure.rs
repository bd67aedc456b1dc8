//! Timing a piece of work, and counting its instructions under callgrind.

use std::env;
use std::fs;
use std::hint::black_box;
use std::process::{self, Command};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// The first argument of the process that callgrind runs. A contest and a contender follow it.
pub const COUNT_ONE: &str = "--count-one";

static IS_WARM: AtomicBool = AtomicBool::new(false);

const COUNTED_OPERATIONS: usize = 100_000;

/// How many operations a sample makes. Callgrind is slow and has no noise, so it gets fewer.
pub fn operations() -> usize {
    static IS_COUNTING: LazyLock<bool> = LazyLock::new(|| env::args().any(|a| a == COUNT_ONE));
    if *IS_COUNTING { COUNTED_OPERATIONS } else { 1_000_000 }
}

/// The warm-up that every contender gets: one round just like the one that counts.
pub fn warmed(mut round: impl FnMut() -> Duration) -> Duration {
    IS_WARM.store(false, Relaxed);
    round();
    IS_WARM.store(true, Relaxed);
    round()
}

/// Callgrind counts what runs inside this function, on any thread.
#[inline(never)]
fn counted(work: &mut dyn FnMut()) {
    work();
    // Keeps the call from becoming a jump.
    black_box(());
}

pub fn timed(mut work: impl FnMut()) -> Duration {
    // Both rounds must run the same copy of the work.
    let work: &mut dyn FnMut() = black_box(&mut work);
    let start = Instant::now();
    if IS_WARM.load(Relaxed) {
        counted(work)
    } else {
        work()
    }
    start.elapsed()
}

/// Instructions for each operation, the calling loop included.
pub fn instructions(contest: &str, contender: &str) -> Result<f64, String> {
    let profile = env::temp_dir().join(format!("micro-{}.callgrind", process::id()));
    let output = Command::new("valgrind")
        .args(["--tool=callgrind", "--toggle-collect=micro::measure::counted"])
        .arg(format!("--callgrind-out-file={}", profile.display()))
        .arg(env::current_exe().map_err(|error| error.to_string())?)
        .args([COUNT_ONE, contest, contender])
        .output()
        .map_err(|error| format!("cannot start valgrind: {error}"))?;
    // The total is in the log too, and a failed run may have left no file.
    fs::remove_file(profile).ok();
    let log = String::from_utf8_lossy(&output.stderr);
    let total = log.lines().find_map(|line| line.split_once("Collected :")?.1.trim().parse().ok());
    let total: Option<f64> = total.filter(|&total| total > 0.0 && output.status.success());
    Ok(total.ok_or(format!("callgrind counted nothing:\n{log}"))? / COUNTED_OPERATIONS as f64)
}
