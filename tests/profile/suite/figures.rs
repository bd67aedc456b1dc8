//! What is counted, and for which stack.

use std::alloc::{GlobalAlloc, Layout};
use std::hint::black_box;
use std::sync::{Barrier, mpsc};
use std::thread;

use blockpool::Measure::{Allocated, AtPeak, Live};
use blockpool::ProfileOptions;

use super::{EXACT, Stacks, assert_estimates, profiled, sites};
use crate::GLOBAL;
use crate::support::child::isolated;

sites!(site_a, site_b, site_c);

const MIB: usize = 1 << 20;

/// Small, large, and so large that the system allocator serves it.
const SIZES: [usize; 7] = [1, 24, 1000, 40_000, MIB, 5 * MIB + 1, 300 * MIB];

#[test]
fn blocks_of_every_size_are_counted_as_asked_for_and_freed_on_any_thread() {
    profiled(|| {
        for size in SIZES {
            GLOBAL.start_profiling(EXACT);
            let kept = site_a(size);
            drop(site_a(size));
            let sent = site_a(size);
            thread::spawn(move || drop(sent)).join().unwrap();
            let stacks = Stacks::now();
            assert_eq!(stacks.through("site_a", Allocated), (3 * size as i64, 3));
            assert_eq!(stacks.through("site_a", Live), (size as i64, 1));
            drop(kept);
        }
    });
}

#[test]
fn zeroed_and_over_aligned_blocks_are_counted() {
    #[inline(never)]
    fn take_zeroed(layout: Layout) -> *mut u8 {
        // SAFETY: the size is not zero.
        black_box(unsafe { GLOBAL.alloc_zeroed(layout) })
    }
    profiled(|| {
        for (size, align) in [(100, 1), (100, 64), (5000, 4096), (100, 4 * MIB), (3 * MIB, 8)] {
            GLOBAL.start_profiling(EXACT);
            let layout = Layout::from_size_align(size, align).unwrap();
            for _ in 0..3 {
                let block = take_zeroed(layout);
                assert_eq!(block.addr() % align, 0);
                // SAFETY: the block is live, and has this layout.
                unsafe {
                    let bytes = std::slice::from_raw_parts_mut(block, size);
                    assert!(bytes.iter().all(|&byte| byte == 0));
                    bytes.fill(0xff);
                    GLOBAL.dealloc(block, layout);
                }
            }
            let stacks = Stacks::now();
            assert_eq!(stacks.through("take_zeroed", Allocated), (3 * size as i64, 3));
            assert_eq!(stacks.through("take_zeroed", Live), (0, 0));
        }
    });
}

#[inline(never)]
fn resize_block(block: &mut Vec<u8>, size: usize) -> bool {
    block.shrink_to(size);
    black_box(block.try_reserve_exact(size - block.len()).is_ok())
}

#[test]
fn a_reallocation_moves_a_block_to_its_own_stack() {
    profiled(|| {
        let in_place = [(17, 18), (18, 17), (40_000, 40_001), (5 * MIB, 5 * MIB + 1)];
        let moving = SIZES.windows(2).flat_map(|pair| [(pair[0], pair[1]), (pair[1], pair[0])]);
        for (old, new) in moving.chain(in_place) {
            GLOBAL.start_profiling(EXACT);
            let mut block = site_a(old);
            block.push(42);
            assert!(resize_block(&mut block, new));
            assert_eq!(block, [42]);
            let profile = GLOBAL.profile();
            let stacks = Stacks::of(&profile);
            assert_eq!(stacks.through("site_a", Live), (0, 0), "{old} to {new}");
            assert_eq!(
                stacks.through("resize_block", Allocated),
                (new as i64, 1),
                "{old} to {new}"
            );
            assert_eq!(stacks.through("resize_block", Live), (new as i64, 1), "{old} to {new}");
            let at_peak = |site| stacks.through(site, AtPeak).1;
            assert_eq!(at_peak("site_a") + at_peak("resize_block"), 1, "never live together");
            drop(block);
            assert_eq!(Stacks::now().through("resize_block", Live), (0, 0), "{old} to {new}");
        }
    });
}

#[test]
#[cfg(target_pointer_width = "64")]
fn a_request_that_fails_changes_nothing() {
    profiled(|| {
        for size in SIZES {
            GLOBAL.start_profiling(EXACT);
            let mut block = site_a(size);
            assert!(!resize_block(&mut block, 1 << 60) && !resize_block(&mut Vec::new(), 1 << 60));
            let stacks = Stacks::now();
            assert_eq!(stacks.through("site_a", Live), (size as i64, 1));
            assert_eq!(stacks.through("resize_block", Allocated), (0, 0));
            drop(block);
            assert_eq!(Stacks::now().through("site_a", Live), (0, 0));
        }
    });
}

#[test]
fn the_peak_is_the_whole_program_s() {
    profiled(|| {
        drop(site_a(5 * MIB));
        drop([site_a(MIB), site_b(3 * MIB), site_b(3 * MIB)]);
        let _last = site_c(6 * MIB);
        let stacks = Stacks::now();
        let at_peak = ["site_a", "site_b", "site_c"].map(|site| stacks.through(site, AtPeak));
        assert_eq!(at_peak, [(MIB as i64, 1), (6 * MIB as i64, 2), (0, 0)]);
    });
}

#[test]
fn estimates_are_unbiased_for_sizes_on_both_sides_of_the_interval() {
    const INTERVAL: usize = 4096;
    isolated(|| {
        GLOBAL.start_profiling(ProfileOptions::new().interval(INTERVAL));
        let mut kept = Vec::with_capacity(20_000);
        // A fixed stride would fall into step with this loop.
        for _ in 0..10_000 {
            (0..32).for_each(|_| drop(site_a(32)));
            kept.push(site_b(3072));
            drop(site_c(2 * INTERVAL));
        }
        let stacks = Stacks::now();
        assert_estimates(stacks.through("site_a", Allocated), 32, 320_000, INTERVAL);
        assert_estimates(stacks.through("site_b", Live), 3072, 10_000, INTERVAL);
        assert_estimates(stacks.through("site_c", Allocated), 2 * INTERVAL, 10_000, INTERVAL);
        assert_eq!([stacks.through("site_a", Live), stacks.through("site_c", Live)], [(0, 0); 2]);

        // These stay in place, and only some of them were samples before.
        kept.iter_mut().for_each(|block| assert!(resize_block(block, 3071)));
        let stacks = Stacks::now();
        assert_estimates(stacks.through("resize_block", Live), 3071, 10_000, INTERVAL);
        assert_eq!(stacks.through("site_b", Live), (0, 0));
    });
}

#[test]
fn the_first_allocation_after_the_start_has_the_same_chance_as_any() {
    isolated(|| {
        let allocate_first = |_| {
            GLOBAL.start_profiling(ProfileOptions::new().interval(2000));
            drop(site_a(1000));
            GLOBAL.profile().total(Allocated).blocks > 0
        };
        // The chance is 0.39.
        let sampled = (0..2000).map(allocate_first).filter(|&sampled| sampled).count();
        assert!((630..950).contains(&sampled), "{sampled}");
    });
}

#[test]
fn a_thread_with_a_warm_cache_takes_part_from_its_next_allocation() {
    isolated(|| {
        let barrier = Barrier::new(2);
        thread::scope(|scope| {
            scope.spawn(|| {
                (0..100_000).for_each(|_| drop(site_a(16)));
                barrier.wait();
                barrier.wait();
                (0..10).for_each(|_| drop(site_b(16)));
            });
            barrier.wait();
            GLOBAL.start_profiling(EXACT);
            barrier.wait();
        });
        assert_eq!(Stacks::now().through("site_", Allocated), (160, 10));
    });
}

#[test]
fn older_threads_are_estimated_without_bias_when_another_frees_their_blocks() {
    const INTERVAL: usize = 32 << 10;
    isolated(|| {
        let (barrier, (sender, receiver)) = (Barrier::new(4), mpsc::sync_channel(8));
        let kept: Vec<_> = thread::scope(|scope| {
            for sender in [(); 3].map(|()| sender.clone()) {
                let barrier = &barrier;
                scope.spawn(move || {
                    (0..20_000).for_each(|_| drop(site_a(500)));
                    barrier.wait();
                    barrier.wait();
                    (0..400).for_each(|_| sender.send([500; 100].map(site_b)).unwrap());
                });
            }
            barrier.wait();
            GLOBAL.start_profiling(ProfileOptions::new().interval(INTERVAL));
            barrier.wait();
            receiver.iter().take(1200).step_by(2).collect()
        });
        let stacks = Stacks::now();
        assert_eq!(stacks.through("site_a", Allocated), (0, 0));
        assert_estimates(stacks.through("site_b", Allocated), 500, 120_000, INTERVAL);
        assert_estimates(stacks.through("site_b", Live), 500, 60_000, INTERVAL);
        drop(kept);
        assert_eq!(Stacks::now().through("site_b", Live), (0, 0));
    });
}

#[test]
fn threads_that_allocate_less_than_an_interval_are_estimated_without_bias() {
    const INTERVAL: usize = 64 << 10;
    isolated(|| {
        GLOBAL.start_profiling(ProfileOptions::new().interval(INTERVAL));
        for _ in 0..1000 {
            thread::spawn(|| (0..40).for_each(|_| drop(site_a(1000)))).join().unwrap();
        }
        assert_estimates(Stacks::now().through("site_a", Allocated), 1000, 40_000, INTERVAL);
    });
}

#[test]
fn blocks_that_the_fast_path_serves_are_estimated_without_bias() {
    isolated(|| {
        // From nearly every allocation being looked at, to nearly none.
        for (interval, count) in [(8 << 10, 100_000), (64 << 10, 400_000), (4 * MIB, 2_000_000)] {
            GLOBAL.start_profiling(ProfileOptions::new().interval(interval));
            let (small, large) = ((interval / 100).min(2000), 4000);
            for n in 0..count {
                drop(site_a(small));
                if n % 2 == 0 {
                    drop(site_b(large));
                }
            }
            let stacks = Stacks::now();
            assert_estimates(stacks.through("site_a", Allocated), small, count, interval);
            assert_estimates(stacks.through("site_b", Allocated), large, count / 2, interval);
            assert_eq!(stacks.through("site_", Live), (0, 0));
        }
    });
}

#[test]
fn stopping_still_follows_frees_and_starting_begins_afresh() {
    isolated(|| {
        let before = site_a(100);
        assert_eq!(GLOBAL.profile().total(Allocated).blocks, 0);
        GLOBAL.start_profiling(EXACT);
        drop(before);
        let (first, second) = (site_b(100), site_b(200));
        GLOBAL.stop_profiling();
        let _unseen = site_c(100);
        drop(first);
        let stacks = Stacks::now();
        assert_eq!(stacks.through("site_b", Live), (200, 1));
        assert_eq!(stacks.through("site_", Allocated), (300, 2));

        GLOBAL.start_profiling(EXACT);
        let _third = site_b(400);
        drop(second);
        let stacks = Stacks::now();
        assert_eq!([Live, Allocated].map(|m| stacks.through("site_", m)), [(400, 1); 2]);
    });
}

#[test]
fn a_difference_has_only_what_changed() {
    profiled(|| {
        let (_steady, shrinking) = (site_a(MIB), site_b(3 * MIB));
        let mut growing = Vec::with_capacity(2);
        let [earlier, later] = [Some(shrinking), None].map(|kept| {
            growing.push(site_c(MIB));
            let profile = GLOBAL.profile();
            drop(kept);
            profile
        });
        let change = later.since(&earlier);
        assert_eq!(change.total(Live).bytes, later.total(Live).bytes - earlier.total(Live).bytes);
        let stacks = Stacks::of(&change);
        assert_eq!([Live, Allocated].map(|m| stacks.through("site_", m)), [(MIB as i64, 1); 2]);

        let table = format!("{change:.100}");
        let row = |site| table.lines().position(|line| line.contains(site));
        assert!(row("site_a").is_none() && row("site_c") < row("site_b"), "{table}");
        assert!(table.contains("-3.0 MiB"), "{table}");
        assert_eq!(Stacks::of(&later.since(&later)).iter().count(), 0);
    });
}

#[test]
fn the_memory_limit_is_reported_and_costs_no_allocated_bytes() {
    #[inline(never)]
    fn branch(path: usize) -> Vec<u8> {
        match path {
            1 => site_a(1000),
            _ if path.is_multiple_of(2) => black_box((branch(path / 2), 0u8)).0,
            _ => black_box((0u64, branch(path / 2))).1,
        }
    }
    isolated(|| {
        let mut kept = Vec::with_capacity(5000);
        GLOBAL.start_profiling(EXACT.memory_limit(64 << 10));
        kept.extend((1..=5000).map(branch));
        GLOBAL.stop_profiling();
        let profile = GLOBAL.profile();
        let stacks = Stacks::of(&profile);
        let [known, unknown] =
            ["site_a", "[unknown stack]"].map(|s| stacks.through(s, Allocated).1);
        assert!(known > 0 && unknown > 4000 && known + unknown >= 5000, "{known} {unknown}");
        let dropped = profile.dropped_samples();
        assert!(dropped > 0 && profile.total(Live).blocks + dropped as i64 >= 5000);
        assert!(profile.to_string().contains(&format!("kept {dropped} samples out")));
    });
}
