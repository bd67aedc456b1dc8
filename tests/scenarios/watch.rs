//! What the tests measure, and the processes that they run in.

use std::cell::Cell;
use std::io::Write;

use blockpool::__testing::{Request, refuse_requests};

use crate::support::child::{self, isolated_case};
use crate::{HEAP, MIB};

const SKIPPED: &str = "skipped: ";

/// `child::isolated`, for a body that gives up, with the reason, where the environment forbids it.
#[cfg_attr(not(unix), expect(dead_code))]
pub fn where_allowed(case: &str, body: impl FnOnce() -> Result<(), &'static str>) {
    let body = || body().unwrap_or_else(|reason| eprintln!("{SKIPPED}{reason}"));
    let Some(outcome) = child::run(case, body) else { return };
    assert!(outcome.finished(), "{case}: {}\n{}", outcome.status, outcome.stderr);
    for line in outcome.stderr.lines().filter(|line| line.starts_with(SKIPPED)) {
        let message = format!("{}: {line}\n", std::thread::current().name().unwrap());
        // The test harness would swallow `eprintln`.
        std::io::stderr().write_all(message.as_bytes()).unwrap();
    }
}

/// Runs `body` in a child, with huge pages and again without where there are any.
pub fn with_each_page_size(body: impl Fn()) {
    isolated_case("huge pages", &body);
    if cfg!(target_os = "linux") {
        isolated_case("small pages", || {
            HEAP.set_huge_pages(false);
            body();
        });
    }
}

/// The memory that the process has gained: its RSS where that can be known, and otherwise what the
/// heap says that it holds.
pub struct Footprint(usize);

impl Footprint {
    fn total() -> usize {
        #[cfg(target_os = "linux")]
        if !child::is_emulated() {
            return crate::support::proc::resident_bytes();
        }
        HEAP.stats().held_bytes()
    }

    pub fn from_now() -> Self {
        Self(Self::total())
    }

    pub fn bytes(&self) -> usize {
        Self::total().saturating_sub(self.0)
    }

    #[track_caller]
    pub fn assert_under(&self, mebibytes: usize) {
        let bytes = self.bytes();
        assert!(
            bytes < mebibytes * MIB,
            "{} MiB, not under {mebibytes}\n{}",
            bytes / MIB,
            HEAP.stats()
        );
    }
}

/// What a thread has asked the operating system to take back.
#[derive(Clone, Copy, Debug, Default)]
pub struct Purges {
    pub calls: usize,
    pub bytes: u64,
}

thread_local! {
    static PURGES: Cell<Purges> = const { Cell::new(Purges { calls: 0, bytes: 0 }) };
}

impl Purges {
    /// Those that the calling thread makes during `work`.
    pub fn during(work: impl FnOnce()) -> Self {
        fn count(request: Request) -> bool {
            if let Request::Purge(len) = request {
                let Purges { calls, bytes } = PURGES.get();
                PURGES.set(Purges { calls: calls + 1, bytes: bytes + len as u64 });
            }
            false
        }
        // SAFETY: `count` neither allocates nor panics.
        unsafe { refuse_requests(Some(count)) };
        work();
        // SAFETY: this only removes the hook.
        unsafe { refuse_requests(None) };
        PURGES.take()
    }
}

/// How many times the calling thread fences the others during `work`.
pub fn fences_during(work: impl FnOnce()) -> usize {
    thread_local!(static FENCES: Cell<usize> = const { Cell::new(0) });
    fn count(request: Request) -> bool {
        FENCES.set(FENCES.get() + usize::from(request == Request::Barrier));
        false
    }
    // SAFETY: `count` neither allocates nor panics.
    unsafe { refuse_requests(Some(count)) };
    work();
    // SAFETY: this only removes the hook.
    unsafe { refuse_requests(None) };
    FENCES.take()
}
