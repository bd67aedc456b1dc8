//! The profiler, with `PoolAlloc` as the global allocator.

#[path = "../support/mod.rs"]
mod support;

#[cfg(target_os = "linux")]
mod readers;
mod suite;

#[global_allocator]
static GLOBAL: blockpool::PoolAlloc = blockpool::PoolAlloc::new();

use std::alloc::{GlobalAlloc, Layout};

use allocator_api2::alloc::Allocator;
use blockpool::{DebugPool, Measure, Pool, ProfileOptions};

suite::sites!(site_a);

#[test]
fn large_and_forwarded_blocks_are_estimated_without_bias() {
    support::child::isolated(|| {
        for size in [1 << 20, blockpool::__testing::LARGEST_POOLED + 1] {
            GLOBAL.start_profiling(ProfileOptions::new().interval(size));
            (0..2000).for_each(|_| drop(site_a(size)));
            let stacks = suite::Stacks::now();
            suite::assert_estimates(stacks.through("site_a", Measure::Allocated), size, 2000, size);
            assert_eq!(stacks.through("site_a", Measure::Live), (0, 0));
        }
    });
}

#[test]
fn a_profile_under_a_limit_is_neither_charged_nor_refunded() {
    suite::profiled(|| {
        GLOBAL.set_limit(Some(usize::MAX / 2));
        let _forwarded = site_a(blockpool::__testing::LARGEST_POOLED + 1);
        let before = GLOBAL.stats().forwarded_bytes;
        let profile = GLOBAL.profile();
        assert_eq!(GLOBAL.stats().forwarded_bytes, before);
        drop(profile);
        assert_eq!(GLOBAL.stats().forwarded_bytes, before);
    });
}

#[test]
fn the_allocator_trait_is_profiled_but_owned_pools_are_not() {
    #[inline(never)]
    fn fill_vector(allocator: impl Allocator) -> impl Sized {
        let mut bytes = allocator_api2::vec::Vec::<u8, _>::with_capacity_in(100, allocator);
        bytes.resize(100, 7);
        bytes.reserve_exact(200);
        assert_eq!(bytes[..], [7; 100]);
        bytes
    }
    suite::profiled(|| {
        let _kept = (fill_vector(GLOBAL), fill_vector(Pool::new()), fill_vector(DebugPool::new()));
        let stacks = suite::Stacks::now();
        assert_eq!(stacks.through("fill_vector", Measure::Allocated), (400, 2));
        assert_eq!(stacks.through("fill_vector", Measure::Live), (300, 1));
    });
}

#[test]
fn samples_are_ordinary_blocks_to_the_checks_and_the_statistics() {
    let layout = Layout::new::<[u64; 37]>();
    suite::profiled(|| {
        // SAFETY: the bad frees are of kinds that are always caught, and no other thread is at work.
        unsafe {
            let blocks = [(); 500].map(|()| GLOBAL.alloc(layout));
            assert!(blocks.iter().all(|&block| GLOBAL.owns(block)));
            let live = GLOBAL.stats().live_blocks;
            assert!(live >= 500);
            GLOBAL.dealloc(blocks[0].add(8), layout);
            GLOBAL.dealloc(blocks[0], Layout::new::<u8>());
            blocks[1..].iter().for_each(|&block| GLOBAL.dealloc(block, layout));
            GLOBAL.dealloc(blocks[1], layout);
            GLOBAL.trim();
            let stats = GLOBAL.stats();
            assert_eq!((stats.rejected_frees, stats.live_blocks), (3, live - 499));
            assert_eq!(GLOBAL.audit(), Ok(()));
        }
    });
}
