//! What takes `/proc`, a resource limit or the scheduler to test.

use std::alloc::GlobalAlloc;
use std::sync::{Barrier, mpsc};
use std::{fs, thread};

use crate::block::{Block, churn};
use crate::probe::{LockHolder, assert_all_returned};
use crate::support::child::{is_emulated, isolated, isolated_case};
use crate::support::proc::{field, mappings, page_faults, resident_bytes};
use crate::support::threads::{eventually, on_threads};
use crate::support::{Random, layout};
use crate::{HEAP, KIB, MIB};

fn thread_id() -> libc::pid_t {
    // SAFETY: the call has no precondition.
    unsafe { libc::gettid() }
}

/// Whether the kernel is being asked for huge pages in the middle of the block.
fn wants_huge_pages(block: &Block, size: usize) -> bool {
    let middle = block.as_ptr().addr() + size / 2;
    mappings().iter().any(|mapping| mapping.range.contains(&middle) && mapping.has_flag("hg"))
}

#[test]
fn huge_pages_are_for_large_heaps_and_can_be_turned_off() {
    let modes = fs::read_to_string("/sys/kernel/mm/transparent_hugepage/enabled");
    if is_emulated() || !modes.is_ok_and(|modes| !modes.contains("[never]")) {
        return;
    }
    isolated(|| {
        let faults_for = |blocks: &mut Vec<Block>| {
            let before = page_faults();
            blocks.extend((0..3 * KIB).map(|_| Block::new(KIB)));
            page_faults() - before
        };
        let mut blocks = Vec::with_capacity(64 * KIB);
        assert!(faults_for(&mut blocks) > 400);
        (0..2).for_each(|_| _ = faults_for(&mut blocks));
        let has_huge_page = || field("self/smaps_rollup", "AnonHugePages:") > 0;
        let faults = faults_for(&mut blocks);
        assert!(faults < 100 || !has_huge_page(), "{faults}");
        let buffer = Block::new(16 * MIB);
        assert!(wants_huge_pages(&buffer, 16 * MIB) && !wants_huge_pages(&blocks[11 * KIB], KIB));
        HEAP.set_huge_pages(false);
        assert!(
            !wants_huge_pages(&buffer, 16 * MIB)
                && !wants_huge_pages(&Block::new(16 * MIB), 16 * MIB)
        );
        HEAP.trim();
        assert!(faults_for(&mut blocks) > 700);
    });
}

#[test]
fn hundreds_of_idle_workers_stay_small() {
    // The emulator's own memory for each thread would be counted.
    if is_emulated() {
        return;
    }
    for huge_pages in [true, false] {
        isolated_case(huge_pages, || {
            HEAP.set_huge_pages(huge_pages);
            let _enough_for_huge_pages = Block::many(8, MIB);
            let (before, step) = (resident_bytes(), Barrier::new(201));
            let resident = on_threads(201, |n| {
                let _blocks = [16, 48, 200, KIB, 4 * KIB].map(Block::new);
                step.wait();
                let resident = (n == 0).then(resident_bytes);
                step.wait();
                resident
            });
            let grown = resident[0].unwrap() - before;
            assert!(grown < 32 * MIB, "{grown}");
        });
    }
}

#[test]
fn an_address_space_limit_can_be_filled_and_then_used_in_one_piece() {
    // The emulator ignores the limit.
    if is_emulated() {
        return;
    }
    isolated(|| {
        let (small, large) = (layout(4 * KIB, 8), layout(224 * MIB, 8));
        let mut blocks = Vec::with_capacity(512 * MIB / small.size());
        let most = (field("self/status", "VmSize:") * KIB + 256 * MIB) as libc::rlim_t;
        let limit = libc::rlimit { rlim_cur: most, rlim_max: most };
        // SAFETY: `limit` is readable, no size is zero, and each block is freed once.
        unsafe {
            assert_eq!(libc::setrlimit(libc::RLIMIT_AS, &raw const limit), 0);
            let until_null = || Some(HEAP.alloc(small)).filter(|block| !block.is_null());
            blocks.extend(std::iter::from_fn(until_null).take(blocks.capacity()));
            let full = HEAP.stats();
            blocks.iter().for_each(|&block| HEAP.dealloc(block, small));
            assert!(full.failures == 1 && full.live_bytes > 240 * MIB, "{full}");

            let block = HEAP.alloc(large);
            assert!(!block.is_null(), "{}", HEAP.stats());
            HEAP.dealloc(block, large);
        }
    });
}

#[test]
fn threads_of_mixed_priority_all_progress_on_one_cpu() {
    isolated(|| {
        // SAFETY: all zeros is the empty set, and the call only reads it.
        unsafe {
            let mut cpus: libc::cpu_set_t = std::mem::zeroed();
            libc::CPU_SET(libc::sched_getcpu().try_into().unwrap(), &mut cpus);
            assert_eq!(libc::sched_setaffinity(0, size_of_val(&cpus), &raw const cpus), 0);
        }
        let start = Barrier::new(32);
        on_threads(32, |n| {
            // SAFETY: the call has no precondition. On Linux it affects only this thread.
            unsafe { libc::nice(n as i32 % 4 * 3) };
            let mut random = Random::new(n as u64);
            start.wait();
            for _ in 0..4 {
                churn(&HEAP, &mut random);
                HEAP.trim();
            }
        });
        // SAFETY: the threads have been joined.
        unsafe { assert_all_returned() };
    });
}

/// A real-time thread that only spun or yielded would never let an ordinary lock holder run.
#[test]
fn threads_that_wait_for_a_lock_go_to_sleep() {
    isolated(|| {
        let holder = LockHolder::stall();
        let (sender, receiver) = mpsc::channel();
        let waiter = thread::spawn(move || {
            sender.send(thread_id()).unwrap();
            drop(Block::new(64));
        });
        // A yield counts as an involuntary switch.
        let status = format!("self/task/{}/status", receiver.recv().unwrap());
        eventually(|| field(&status, "voluntary_ctxt_switches:") > 50);
        holder.resume();
        waiter.join().unwrap();
    });
}
