//! No call changes `errno`, or Windows's last error.

use std::alloc::GlobalAlloc;

use blockpool::__testing::LARGEST_POOLED;
use blockpool::DebugAlloc;
use errno::{Errno, errno, set_errno};

use crate::support::child::isolated;
use crate::support::layout;
use crate::support::threads::on_threads;
use crate::{HEAP, KIB, MIB};

#[track_caller]
fn keeping<R>(call: impl FnOnce() -> R) -> R {
    const FIRST_ERROR: Errno = Errno(1234);
    set_errno(FIRST_ERROR);
    let result = call();
    assert_eq!(errno().0, FIRST_ERROR.0);
    result
}

/// Takes every path: first use, cache hits and misses, large blocks, the fallback and release.
fn exercise(heap: &impl GlobalAlloc, sizes: &[usize], on_each: impl Fn(*mut u8)) {
    for &size in sizes {
        let (old, new) = (layout(size, 8), layout(2 * size, 8));
        // SAFETY: no size is zero, and each block is resized and freed with its layout.
        unsafe {
            let blocks = Vec::from_iter((0..(4 * MIB / size).clamp(1, 300)).map(|_| {
                let block = keeping(|| heap.alloc_zeroed(old));
                assert!(!block.is_null());
                keeping(|| heap.realloc(block, old, new.size()))
            }));
            assert!(blocks.iter().all(|block| !block.is_null()));
            on_each(blocks[0]);
            blocks.into_iter().for_each(|block| keeping(|| heap.dealloc(block, new)));
        }
    }
    keeping(|| HEAP.stats());
    keeping(|| HEAP.trim());
}

const SIZES: [usize; 5] = [16, 1000, 40 * KIB, 300 * KIB, 4 * MIB];

#[test]
fn on_any_path() {
    isolated(|| {
        on_threads(4, |_| exercise(&HEAP, &SIZES, drop));
        exercise(&HEAP, &[LARGEST_POOLED + 1], drop);
        exercise(&DebugAlloc::new(), &SIZES, drop);
        HEAP.start_background_release().unwrap();
        exercise(&HEAP, &SIZES, drop);
    });
}

#[test]
#[cfg(target_os = "linux")]
fn when_the_calls_of_the_heap_fail() {
    use crate::sandbox::{ALLOW, REFUSE, filter_calls};
    use crate::sleepers::Sleeper;
    use crate::watch::where_allowed;

    // A purge fails on a locked page.
    // SAFETY: locking changes no memory.
    isolated(|| exercise(&HEAP, &SIZES, |block| _ = unsafe { libc::mlock(block.cast(), 1) }));
    where_allowed("refused", || {
        let calls = [libc::SYS_madvise, libc::SYS_membarrier, libc::SYS_sched_getaffinity];
        filter_calls(&calls.map(|call| (call, None, REFUSE)), ALLOW)?;
        let _sleeper = Sleeper::after(crate::buffer::small_request);
        exercise(&HEAP, &SIZES, drop);
        Ok(())
    });
}
