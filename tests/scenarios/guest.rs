//! The heap in a sandbox, and with huge pages off.

use blockpool::__testing::LARGEST_POOLED;

use crate::buffer::{Buffer, small_request};
use crate::sandbox::{ALLOW, KILL, REFUSE, filter_calls, native};
use crate::sleepers::Sleeper;
use crate::support::proc::{field, huge_page_mode_is, mappings};
use crate::support::threads::on_threads;
use crate::watch::{Footprint, where_allowed};
use crate::{HEAP, KIB, MIB};

/// Does everything that would get huge pages, calls `look`, and gives the memory back.
fn work(look: impl FnOnce()) {
    let mut growing = Buffer::filled(MIB);
    (1..4).for_each(|doublings| _ = growing.extend_to(MIB << doublings));
    let blocks = [64, 64 * KIB, 8 * MIB].map(|size| Buffer::many(16 * MIB, size));
    let oversized = Buffer::untouched(LARGEST_POOLED + 1);
    look();
    drop((growing, blocks, oversized));
    drop(Buffer::zeroed(8 * MIB));
    HEAP.trim();
    assert_eq!(HEAP.stats().held_bytes(), 0);
}

fn forbid_by_environment() {
    // SAFETY: the process's other thread only waits for this test.
    unsafe { std::env::set_var("BLOCKPOOL_HUGE_PAGES", "0") };
}

#[test]
fn with_huge_pages_off_the_only_advice_is_to_release() {
    let ways: [(_, fn()); 2] =
        [("call", || HEAP.set_huge_pages(false)), ("variable", forbid_by_environment)];
    for (name, turn_off) in ways {
        where_allowed(name, || {
            turn_off();
            let opting_out = if huge_page_mode_is("always") { ALLOW } else { KILL };
            let rules = [
                (libc::SYS_madvise, Some(libc::MADV_DONTNEED), ALLOW),
                (libc::SYS_madvise, Some(libc::MADV_NOHUGEPAGE), opting_out),
                (libc::SYS_madvise, Some(libc::MADV_HUGEPAGE), KILL),
                // musl's own allocator gives other advice.
                (libc::SYS_madvise, None, if cfg!(target_env = "gnu") { KILL } else { ALLOW }),
            ];
            filter_calls(&rules, ALLOW)?;
            work(|| ());
            Ok(())
        });
    }
}

#[test]
fn the_variable_overrules_the_program() {
    where_allowed("isolated", || {
        native()?;
        forbid_by_environment();
        HEAP.set_huge_pages(true);
        work(|| {
            assert!(!mappings().iter().any(|mapping| mapping.has_flag("hg")));
            // In that mode the C library's own memory has them.
            assert!(
                huge_page_mode_is("always") || field("self/smaps_rollup", "AnonHugePages:") == 0
            );
        });
        Ok(())
    });
}

/// The list is the one in `docs/platforms.md`.
#[test]
#[cfg(target_pointer_width = "64")]
fn the_documented_calls_are_all_that_it_makes() {
    use libc::*;

    where_allowed("isolated", || {
        #[cfg(target_arch = "x86_64")]
        let open = [SYS_open, SYS_openat, SYS_fcntl];
        #[cfg(not(target_arch = "x86_64"))]
        let open = [SYS_openat, SYS_fcntl];
        let once = [SYS_read, SYS_close, SYS_sched_getaffinity];
        let memory = [
            SYS_mmap,
            SYS_mprotect,
            SYS_munmap,
            SYS_madvise,
            SYS_prlimit64,
            SYS_getrusage,
            SYS_membarrier,
        ];
        let time = [SYS_clock_gettime, SYS_sched_yield, SYS_nanosleep, SYS_clock_nanosleep];
        let c_library = [SYS_brk, SYS_mremap, SYS_rt_sigprocmask];
        let test = [SYS_write, SYS_sigaltstack, SYS_exit_group];
        let calls = [&open[..], &once, &memory, &time, &c_library, &test].concat();
        filter_calls(&Vec::from_iter(calls.into_iter().map(|call| (call, None, ALLOW))), KILL)?;
        work(|| ());
        Ok(())
    });
}

#[test]
fn without_a_fence_only_the_caches_of_sleepers_stay() {
    where_allowed("isolated", || {
        filter_calls(&[(libc::SYS_membarrier, None, REFUSE)], ALLOW)?;
        let (footprint, _sleeper) = (Footprint::from_now(), Sleeper::after(small_request));
        let cached = HEAP.stats().cached_bytes;
        on_threads(2, |_| drop(Buffer::many(32 * MIB, KIB)));
        drop(Buffer::many(32 * MIB, KIB));
        HEAP.trim();
        assert!(cached > 0 && HEAP.stats().cached_bytes == cached, "{cached}\n{}", HEAP.stats());
        footprint.assert_under(4);
        Ok(())
    });
}

#[test]
fn a_limit_on_addresses_or_data_is_left_to_the_program() {
    for (resource, name) in [(libc::RLIMIT_AS, "VmSize:"), (libc::RLIMIT_DATA, "VmData:")] {
        where_allowed(name, || {
            native()?;
            let used = || field("self/status", name) * KIB;
            let (before, most) = (used(), (used() + 512 * MIB) as libc::rlim_t);
            // SAFETY: the limit is a valid value.
            unsafe { libc::setrlimit(resource, &libc::rlimit { rlim_cur: most, rlim_max: most }) };
            let _buffers =
                (Buffer::filled(100), Buffer::filled(12 * MIB), Buffer::filled(40 * MIB));
            assert!(used() - before < 80 * MIB, "{}", used() - before);
            drop(Buffer::untouched(400 * MIB));
            // The system refuses this, after the heap has found the addresses for it.
            let hoard =
                Vec::from_iter(std::iter::from_fn(|| Buffer::if_granted(3 * MIB)).take(200));
            // glibc serves some of them, from addresses that it reserved before.
            let has_arena = cfg!(all(target_env = "gnu", target_pointer_width = "64"));
            let least = if has_arena { 130 } else { 115 };
            assert!((least..160).contains(&hoard.len()), "{}", HEAP.stats());
            drop(hoard);
            // SAFETY: there is no other thread.
            assert_eq!(unsafe { HEAP.audit() }, Ok(()));
            Ok(())
        });
    }
}

/// A core dump has the mappings that have been written to, whole.
#[test]
fn what_is_accessible_is_little_more_than_what_is_used() {
    where_allowed("isolated", || {
        native()?;
        let before = field("self/status", "VmData:");
        let _live = (
            Buffer::many(20 * MIB, 4 * KIB),
            Buffer::filled(30 * MIB),
            Buffer::many(10 * MIB, MIB),
        );
        let added = (field("self/status", "VmData:") - before) * KIB;
        assert!(added < 80 * MIB, "{added}");
        // Chunks are short in a 32-bit process, so there little is reserved either.
        assert!(HEAP.stats().reserved_bytes > 80 * MIB || usize::BITS == 32);
        Ok(())
    });
}

/// Registering for the fence takes milliseconds once there is a second thread.
#[test]
fn the_first_requests_do_not_ask_for_a_fence() {
    where_allowed("isolated", || {
        filter_calls(&[(libc::SYS_membarrier, None, KILL)], ALLOW)?;
        work(|| ());
        Ok(())
    });
}

#[test]
fn a_thread_is_never_cancelled_in_the_heap() {
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
    const DISABLE: libc::c_int = 1;
    // SAFETY: this is POSIX's signature.
    unsafe extern "C" {
        safe fn pthread_setcancelstate(new: libc::c_int, old: &mut libc::c_int) -> libc::c_int;
    }
    static STATE: [AtomicBool; 2] = [const { AtomicBool::new(false) }; _];
    crate::support::child::isolated(|| {
        let [has_begun, is_done] = &STATE;
        let cancelled = std::thread::spawn(|| {
            // SAFETY: the thread reaches no cancellation point before it disables cancellation.
            unsafe { libc::pthread_cancel(libc::pthread_self()) };
            while !is_done.load(Relaxed) {
                drop(Buffer::untouched(MIB));
                has_begun.store(true, Relaxed);
            }
            pthread_setcancelstate(DISABLE, &mut 0);
        });
        while !has_begun.load(Relaxed) && !cancelled.is_finished() {
            std::thread::yield_now();
        }
        // A lock that is held this long makes the other thread sleep.
        HEAP.with_a_lock(|| std::thread::sleep(std::time::Duration::from_millis(200)));
        is_done.store(true, Relaxed);
        cancelled.join().unwrap();
    });
}
