//! The heap, with its default settings, under systemd's `SystemCallFilter=@system-service`.

use std::alloc::GlobalAlloc;
use std::os::unix::process::ExitStatusExt;
use std::sync::{Mutex, mpsc};

use syscalls::Sysno;

use crate::buffer::{Buffer, small_request};
use crate::sandbox::{ALLOW, KILL, filter_calls};
use crate::sleepers::Sleeper;
use crate::support::threads::{eventually, on_threads};
use crate::support::{Random, child, layout};
use crate::watch::where_allowed;
use crate::{HEAP, KIB, MIB};

/// From here on, any call that is not on the list kills the process.
fn harden() -> Result<(), &'static str> {
    let lines = include_str!("system-service.txt").lines().filter(|line| !line.starts_with('#'));
    // Like systemd, this skips the names that only other architectures have.
    let calls = lines.flat_map(str::split_whitespace).filter_map(|name| name.parse::<Sysno>().ok());
    filter_calls(&Vec::from_iter(calls.map(|call| (call.id() as _, None, ALLOW))), KILL)
}

#[test]
fn the_filter_kills_for_a_call_outside_the_list() {
    let outcome = child::run("isolated", || {
        if harden().is_ok() {
            eprintln!("hardened");
            // SAFETY: the range is empty, so nothing is written.
            unsafe { libc::mincore(std::ptr::null_mut(), 0, std::ptr::null_mut()) };
        }
    });
    // Where there are no filters, the other test says that it was skipped.
    if let Some(outcome) = outcome.filter(|outcome| outcome.stderr.contains("hardened")) {
        assert_eq!(outcome.status.signal(), Some(libc::SIGSYS), "{}", outcome.stderr);
    }
}

#[test]
fn a_mixed_workload_runs_from_its_first_allocation() {
    where_allowed("isolated", || {
        harden()?;
        every_size();
        threads_that_free_for_each_other();
        a_trim_with_sleepers();
        a_limit_that_is_reached();
        release_in_the_background();
        Ok(())
    });
}

fn every_size() {
    let mut growing = Buffer::filled(1);
    for size in (3..=28).map(|shift| 1 << shift) {
        let written = size.min(8 * MIB);
        // The second round reuses memory.
        for _ in 0..2 {
            drop(Buffer::untouched(size).written(written));
            drop(Buffer::zeroed(size).written(written));
        }
        growing.resize(size);
        growing.fill(0, written);
    }
    growing.resize(100);
    drop(Buffer::untouched(1024 * MIB + 1));
    drop(Buffer::<{ 4 * KIB }>::aligned(100).written(100));
    drop(Buffer::<{ 64 * KIB }>::aligned(MIB).written(MIB));
    drop(Buffer::<{ 2 * MIB }>::aligned(2 * MIB).written(MIB));
    drop(Buffer::<{ 8 * MIB }>::aligned(MIB).written(MIB));
}

fn threads_that_free_for_each_other() {
    let (sender, receiver) = mpsc::channel();
    let receiver = Mutex::new(receiver);
    // The second generation adopts the caches of the first.
    for generation in 0..2 {
        on_threads(8, |thread| {
            let mut random = Random::new((8 * generation + thread) as u64);
            for _ in 0..20 {
                let sizes = [(); 50].map(|()| 8 << random.below(16));
                sender.send(sizes.map(|size| Buffer::filled(size + random.below(size)))).unwrap();
                let mut buffers = receiver.lock().unwrap().recv().unwrap();
                buffers[0].extend_to(2 * buffers[0].size());
            }
        });
    }
}

fn a_trim_with_sleepers() {
    let _sleepers = [(); 4].map(|()| Sleeper::after(small_request));
    assert!(HEAP.trim() > 0);
}

fn a_limit_that_is_reached() {
    let _sleeper = Sleeper::after(|| drop(Buffer::many(8 * MIB, KIB)));
    HEAP.set_limit(Some(64 * MIB));
    for size in [KIB, 100 * KIB, 20 * MIB] {
        let _held = Buffer::many(40 * MIB, size);
        // SAFETY: the size is not zero.
        assert!(unsafe { HEAP.alloc(layout(40 * MIB, 1)) }.is_null());
    }
    HEAP.set_limit(None);
}

fn release_in_the_background() {
    HEAP.start_background_release().unwrap();
    let _sleeper = Sleeper::after(|| drop(Buffer::many(64 * MIB, 256)));
    eventually(|| HEAP.stats().held_bytes() < 16 * MIB);
    assert_eq!(HEAP.stats().live_blocks, 0);
}
