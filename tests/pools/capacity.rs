//! Bounded pools hold no fewer blocks than those of the first release.

use std::iter;
use std::mem::MaybeUninit;

use allocator_api2::alloc::Allocator;
use blockpool::backing::Buffer;
use blockpool::{Pool, PoolOptions};

use crate::support::spy::Spy;
use crate::support::{Random, layout};

const SIZES: [usize; 10] = [64, 128, 200, 1000, 3000, 4096, 10_000, 20_000, 50_000, 300_000];

/// For each bound, how many blocks of each size the first release held under a limit and in a buffer.
const RELEASED: [(usize, [usize; 10], [usize; 10]); 6] = [
    (20000, [204, 102, 60, 12, 4, 2, 1, 1, 0, 0], [212, 106, 63, 13, 4, 3, 1, 0, 0, 0]),
    (100000, [1298, 649, 366, 80, 25, 19, 7, 3, 1, 0], [1312, 656, 395, 82, 27, 20, 8, 4, 1, 0]),
    (
        256 << 10,
        [3872, 1936, 1149, 242, 80, 60, 24, 12, 4, 0],
        [3904, 1952, 1188, 244, 81, 61, 24, 12, 4, 0],
    ),
    (
        1 << 20,
        [15872, 7936, 4846, 992, 327, 248, 97, 49, 16, 3],
        [16000, 8000, 4906, 1000, 332, 250, 99, 50, 17, 3],
    ),
    (
        4 << 20,
        [63936, 31968, 19580, 3996, 1322, 999, 397, 199, 68, 12],
        [64192, 32096, 19683, 4012, 1336, 1003, 400, 200, 71, 12],
    ),
    (
        16 << 20,
        [256576, 128288, 78645, 16036, 5332, 4009, 1600, 800, 282, 49],
        [256960, 128480, 78791, 16060, 5352, 4015, 1606, 803, 286, 50],
    ),
];

fn count(pool: &impl Allocator, mut size: impl FnMut() -> usize) -> usize {
    iter::from_fn(|| pool.allocate(layout(size(), 8)).ok()).count()
}

#[test]
fn a_bounded_pool_holds_as_many_blocks_of_one_size_as_it_first_did() {
    let mut memory = vec![MaybeUninit::<u8>::uninit(); 17 << 20];
    let start = memory.as_ptr().align_offset(4096);
    for (bound, under_limit, in_buffer) in RELEASED {
        for (nth, size) in SIZES.into_iter().enumerate() {
            let mut limited = Pool::with_options(PoolOptions::new().limit(bound));
            let buffered = Pool::new_in(Buffer::new(&mut memory[start..][..bound]));
            let held = [count(&limited, || size), count(&buffered, || size)];
            assert!(
                held[0] >= under_limit[nth] && held[1] >= in_buffer[nth],
                "{bound}: {held:?} of {size}"
            );
            limited.reset();
        }
    }
}

#[test]
fn mixed_sizes_leave_little_of_a_bound_unused() {
    for (limit, percent) in [(700_000, 82), (1 << 20, 85), (4 << 20, 89)] {
        let live_bytes = |seed| {
            let (spy, mut random) = (Spy::default(), Random::new(seed));
            let pool = Pool::with_options_in(PoolOptions::new().limit(limit), &spy);
            count(&pool, || 1 + random.below(200));
            pool.stats().live_bytes
        };
        // One sequence can be four points off, as it happens to end early or late in the spans.
        let mean = (1..=16).map(live_bytes).sum::<usize>() / 16;
        assert!(mean >= limit / 100 * percent, "{mean} of {limit}");
    }
}

/// A long span of a bounded pool has its bitmap right after its last block.
#[test]
fn the_smallest_blocks_of_a_bounded_pool_can_be_filled_and_freed_in_any_order() {
    for size in (8..=128).step_by(8) {
        let (pool, own) = (Pool::with_options(PoolOptions::new().limit(1 << 20)), layout(size, 8));
        let mut blocks = Vec::from_iter(iter::from_fn(|| pool.allocate(own).ok()));
        let mut random = Random::new(size as u64);
        // SAFETY: each block is live until it is freed, once.
        unsafe {
            blocks.iter().for_each(|block| block.cast::<u8>().write_bytes(0xff, size));
            assert_eq!(pool.audit(), Ok(()));
            while !blocks.is_empty() {
                let block = blocks.swap_remove(random.below(blocks.len()));
                assert!(block.as_ref().iter().all(|&byte| byte == 0xff));
                pool.deallocate(block.cast(), own);
            }
        }
        pool.trim();
        assert_eq!((pool.stats().rejected_frees, pool.stats().chunks), (0, 0));
    }
}
