//! Ways to watch the heap, and to stop a thread inside it.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread::{self, JoinHandle};

use blockpool::__testing::{Request, refuse_requests};

use crate::HEAP;
use crate::support::threads::eventually;

/// What the heap believes to have physical memory behind it.
pub fn held_bytes() -> usize {
    let stats = HEAP.stats();
    stats.reserved_bytes - stats.released_bytes
}

/// Asserts that the heap is whole, and that trimming leaves nothing: no block is stranded in a cache.
///
/// # Safety
/// No other thread is using the heap.
pub unsafe fn assert_all_returned() {
    // SAFETY: passed on to the caller.
    assert_eq!(unsafe { HEAP.audit() }, Ok(()));
    HEAP.trim();
    let stats = HEAP.stats();
    assert_eq!((stats.live_blocks, stats.chunks, stats.rejected_frees), (0, 0, 0), "{stats}");
}

static MAPPINGS: AtomicUsize = AtomicUsize::new(0);

/// Adds the calling thread's mappings to `mappings`, from now on.
pub fn count_mappings() {
    fn count(request: Request) -> bool {
        MAPPINGS.fetch_add(matches!(request, Request::Map(_)).into(), SeqCst);
        false
    }
    // SAFETY: `count` neither allocates nor panics.
    unsafe { refuse_requests(Some(count)) };
}

pub fn mappings() -> usize {
    MAPPINGS.load(SeqCst)
}

static STALLED: AtomicBool = AtomicBool::new(false);
static RESUMED: AtomicBool = AtomicBool::new(false);

/// A thread that is stopped while it holds the lock on the first thread's page heap.
pub struct LockHolder(JoinHandle<()>);

impl LockHolder {
    pub fn stall() -> Self {
        let holder = thread::spawn(|| {
            HEAP.with_a_lock(|| {
                STALLED.store(true, SeqCst);
                eventually(|| RESUMED.load(SeqCst));
            });
        });
        eventually(|| STALLED.load(SeqCst));
        Self(holder)
    }

    #[cfg_attr(not(unix), expect(dead_code))]
    pub fn resume(self) {
        RESUMED.store(true, SeqCst);
        self.0.join().unwrap();
    }
}
