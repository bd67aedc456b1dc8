//! Sampling. The picks are random, so each bound is so wide that it fails less than once in 10⁹ runs.

use std::alloc::{GlobalAlloc, Layout};
use std::thread;

use allocator_api2::vec::Vec as VecIn;
use blockpool::{DebugAlloc, DebugOptions, DebugPool, MisuseKind, PoolOptions};

use crate::forms::{OVERSIZED, RECORDING, kinds};
use crate::support::layout;

const BLOCK: Layout = Layout::new::<[u64; 3]>();

/// Which of so many allocations are sampled, on a new thread.
fn picks(options: DebugOptions, count: usize) -> Vec<usize> {
    let run = move || {
        let pool = DebugAlloc::with_options(options);
        // SAFETY: the size is not zero.
        let blocks: Vec<_> = (0..count).map(|_| unsafe { pool.alloc(BLOCK) }).collect();
        let tracked = pool.check_leaks().map_or_else(|leaks| leaks.to_vec(), |()| Vec::new());
        let is_tracked = |&index: &usize| {
            tracked.binary_search_by_key(&blocks[index].addr(), |leak| leak.address).is_ok()
        };
        // SAFETY: the blocks are live.
        blocks.iter().for_each(|&block| unsafe { pool.dealloc(block, BLOCK) });
        (0..count).filter(is_tracked).collect()
    };
    thread::spawn(run).join().unwrap()
}

#[test]
fn one_in_n_is_sampled() {
    let options = DebugOptions::new();
    for n in [2, 10, 100] {
        let sampled = picks(options.sample_one_in(n), 2000 * n as usize).len();
        assert!((1700..2300).contains(&sampled), "one in {n}: {sampled}");
    }
    assert!((130..380).contains(&picks(options.sampled(), 250 * 4096).len()));
    for n in [0, 1] {
        assert_eq!(picks(options.sample_one_in(n), 100).len(), 100);
    }
}

#[test]
fn the_picks_differ_between_threads_and_favour_no_place() {
    let options = DebugOptions::new().sample_one_in(2);
    assert_ne!(picks(options, 200), picks(options, 200));
    let firsts: usize = (0..200).map(|_| picks(options, 1).len()).sum();
    assert!((50..150).contains(&firsts), "{firsts}");
}

#[test]
fn a_sampled_block_gets_the_full_treatment() {
    let pool = DebugAlloc::with_options(RECORDING.sample_one_in(4));
    for own in [BLOCK, layout(40_000, 8), layout(OVERSIZED, 8)] {
        // SAFETY: the stray writes and bad frees are to a block that is known to be tracked.
        unsafe {
            let block = loop {
                let block = pool.alloc(own);
                if pool.check_leaks().is_err() {
                    break block;
                }
                pool.dealloc(block, own);
            };
            pool.dealloc(block, layout(own.size() - 1, own.align()));
            block.add(own.size()).write(0);
            pool.dealloc(block, own);
            pool.dealloc(block, own);
            block.write(0);
        }
        pool.trim();
        use MisuseKind::*;
        assert_eq!(kinds(), [WrongLayout, Overrun, DoubleFree, WriteAfterFree]);
    }
}

#[test]
fn freed_samples_make_way_for_a_request_that_is_not_sampled() {
    let rows = [0, 1 << 20].into_iter().flat_map(|bytes| [(bytes, false), (bytes, true)]);
    for (quarantine, by_growing) in rows {
        let debug = RECORDING.sample_one_in(500).quarantine(quarantine);
        let pool = DebugPool::with_options(PoolOptions::new().limit(64 << 20), debug);
        let mut large = VecIn::<u8, _>::with_capacity_in(usize::from(by_growing), &pool);
        let small = |_| VecIn::<u8, _>::with_capacity_in(380, &pool);
        drop((0..150_000).map(small).collect::<Vec<_>>());
        assert_eq!(large.try_reserve_exact(16 << 20), Ok(()));
        assert_eq!((kinds(), pool.stats().failures), (vec![], 0));
    }
}
