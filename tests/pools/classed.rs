//! `Pool` and `SyncPool`: options, the limit, buffers and drop.

use std::alloc::{GlobalAlloc, Layout};
use std::mem::MaybeUninit;
use std::ptr::NonNull;

use allocator_api2::alloc::Allocator;
use blockpool::backing::Buffer;
use blockpool::{Pool, PoolError, PoolOptions, SyncPool};

use crate::support::layout;
use crate::support::spy::Spy;

const KIB: usize = 1 << 10;
const SMALL: Layout = Layout::new::<[u64; 8]>();
const OVERSIZED: Layout = Layout::new::<[u8; 2 << 20]>();

/// The two types share no public trait that a generic function could be bounded by.
macro_rules! for_both_pools {
    ($($tests:item)*) => {
        mod pool {
            use super::{Pool as Subject, *};
            $($tests)*
        }
        mod sync_pool {
            use super::{SyncPool as Subject, *};
            $($tests)*
        }
    };
}

fn fill(pool: &impl Allocator, layout: Layout) -> Vec<NonNull<u8>> {
    std::iter::from_fn(|| pool.allocate(layout).ok().map(NonNull::cast)).collect()
}

/// # Safety
/// The blocks are the pool's and live, and have this layout.
unsafe fn free(pool: &impl Allocator, blocks: Vec<NonNull<u8>>, layout: Layout) {
    // SAFETY: passed on to the caller.
    blocks.into_iter().for_each(|block| unsafe { pool.deallocate(block, layout) });
}

for_both_pools! {
    #[test]
    fn an_unused_pool_takes_no_memory() {
        let spy = Spy::default();
        let pool = Subject::new_in(&spy);
        assert_eq!((pool.trim(), pool.stats().reserved_bytes), (0, 0));
        drop(pool);
        assert_eq!(spy.calls(), 0);
    }

    #[test]
    fn chunks_follow_the_options() {
        let options = PoolOptions::new();
        for (options, kib) in [
            (options, [64, 64, 128, 256, 512]),
            (options.first_chunk(16 * KIB), [16, 16, 32, 64, 128]),
            (options.first_chunk(16 * KIB).growth_factor(3).unwrap(), [16, 32, 96, 288, 864]),
            (options.first_chunk(16 * KIB).growing::<3>(), [16, 32, 96, 288, 864]),
            (options.largest_chunk(128 * KIB), [64, 64, 128, 128, 128]),
            (options.first_chunk(usize::MAX).largest_chunk(32 * KIB), [32; 5]),
            (options.growth_factor(usize::MAX).unwrap().largest_chunk(256 * KIB), [64, 256, 256, 256, 256]),
        ] {
            let spy = Spy::default();
            let pool = Subject::with_options_in(options, &spy);
            while spy.calls() < 5 {
                pool.allocate(SMALL).unwrap();
            }
            assert_eq!(spy.granted_sizes(), kib.map(|kib| kib * KIB), "{options:?}");
        }
    }

    #[test]
    fn a_chunk_is_made_large_enough_for_requests_up_to_half_the_largest() {
        for largest in [KIB, 4 * KIB, 64 * KIB, 1024 * KIB] {
            let pool = Subject::with_options(PoolOptions::new().first_chunk(0).largest_chunk(largest));
            for (size, pooled) in [(largest / 2, true), (largest / 2 + 1, false)] {
                let block = pool.allocate(layout(size, 1)).unwrap().cast();
                assert_eq!(pool.owns(block.as_ptr()), pooled, "{size} of {largest}");
                // SAFETY: the block is live, and has this layout.
                unsafe { pool.deallocate(block, layout(size, 1)) };
            }
            assert!(pool.stats().reserved_bytes <= largest);
        }
    }

    #[test]
    fn any_limit_is_kept_and_fails_cleanly() {
        for limit in [0, 1, 63, 64, 511, 512, 1000, 4096, 100_000, 1 << 20] {
            let spy = Spy::default();
            let pool = Subject::with_options_in(PoolOptions::new().limit(limit), &spy);
            let mut counts = [0; 2];
            for count in &mut counts {
                let blocks = fill(&pool, SMALL);
                *count = blocks.len();
                // The smallest chunk is two slices.
                assert!(spy.held() <= limit && limit - spy.held() < (limit / 64).max(512), "{limit}");
                // SAFETY: the blocks are live.
                unsafe { free(&pool, blocks, SMALL) };
            }
            assert_eq!(counts[0], counts[1], "{limit}");
            // A tiny chunk is mostly header.
            let share = if limit < 2 * KIB { 4 } else { 2 };
            assert!(counts[0] >= limit / SMALL.size() / share, "{limit}: {counts:?}");
            assert_eq!((pool.stats().failures, pool.audit()), (2, Ok(())));
        }
    }

    #[test]
    fn forwarded_blocks_and_chunks_share_the_limit() {
        let spy = Spy::default();
        let pool = Subject::with_options_in(PoolOptions::new().limit(2 * OVERSIZED.size()), &spy);
        let larger = layout(OVERSIZED.size() + 1, 1);
        // SAFETY: each block is live and has the layout given, and a failed `grow` keeps it so.
        unsafe {
            let blocks = fill(&pool, OVERSIZED);
            assert_eq!(blocks.len(), 2);
            assert!(pool.allocate(SMALL).is_err() && pool.grow(blocks[0], OVERSIZED, larger).is_err());
            free(&pool, blocks, OVERSIZED);

            let blocks = fill(&pool, layout(4096, 8));
            assert!(pool.allocate(OVERSIZED).is_err());
            free(&pool, blocks, layout(4096, 8));

            // The chunks are empty now, and make way without a call to `trim`.
            let blocks = fill(&pool, OVERSIZED);
            assert_eq!(blocks.len(), 2);
            free(&pool, blocks, OVERSIZED);
        }
    }

    #[test]
    fn a_refused_request_does_not_use_up_the_limit() {
        let spy = Spy::default();
        let pool = Subject::with_options_in(PoolOptions::new().limit(OVERSIZED.size()), &spy);
        spy.refuse(|_, _| true);
        assert!(pool.allocate(SMALL).is_err() && pool.allocate(OVERSIZED).is_err());
        spy.relent();
        let block = pool.allocate(OVERSIZED).unwrap().cast();
        // SAFETY: the block is live, and has this layout.
        unsafe { pool.deallocate(block, OVERSIZED) };
    }

    #[test]
    fn trim_keeps_only_the_chunks_that_hold_a_live_block() {
        let spy = Spy::default();
        let pool = Subject::new_in(&spy);
        let mut blocks: Vec<_> = (0..10_000).map(|_| pool.allocate(SMALL).unwrap().cast::<u8>()).collect();
        let survivor = blocks.swap_remove(2500).addr().get();
        // SAFETY: the blocks are live.
        unsafe { free(&pool, blocks, SMALL) };
        let holds = |&(start, chunk): &(usize, Layout)| (start..start + chunk.size()).contains(&survivor);
        let kept = spy.granted().into_iter().find(holds).unwrap().1.size();
        let held = spy.held();
        assert_eq!((pool.trim(), spy.held(), pool.trim()), (held - kept, kept, 0));
    }

    #[test]
    fn drop_releases_leaked_pooled_blocks_and_leaves_forwarded_ones() {
        let spy = Spy::default();
        let pool = Subject::new_in(&spy);
        for size in (1..100_000).step_by(997) {
            pool.allocate(layout(size, 1)).unwrap();
        }
        let forwarded = pool.allocate(OVERSIZED).unwrap();
        drop(pool);
        assert_eq!(spy.held(), OVERSIZED.size());
        // SAFETY: the block is the backing's, with this layout.
        unsafe { spy.dealloc(forwarded.cast().as_ptr(), OVERSIZED) };
    }

    #[test]
    fn a_pool_stays_inside_a_buffer_of_any_size() {
        let mut memory = vec![MaybeUninit::new(0xa5u8); 70 * KIB];
        for len in (0..2000).step_by(37).chain([10_000, 64 * KIB]) {
            for offset in [0, 1, 255, 1000] {
                memory.fill(MaybeUninit::new(0xa5));
                let (below, rest) = memory.split_at_mut(offset);
                let (buffer, above) = rest.split_at_mut(len);
                let pool = Subject::new_in(Buffer::new(buffer));
                let blocks = fill(&pool, SMALL);
                // SAFETY: each block is live, and this long.
                blocks.iter().for_each(|block| unsafe { block.write_bytes(0, SMALL.size()) });
                assert!(len < 10_000 || blocks.len() * SMALL.size() >= len * 6 / 10, "{len}");
                assert_eq!((pool.audit(), pool.trim()), (Ok(()), 0));
                // SAFETY: the pool had no access to these bytes, which are initialised.
                assert!(below.iter().chain(&*above).all(|byte| unsafe { byte.assume_init() } == 0xa5));
            }
        }
    }

    #[test]
    fn a_buffer_rejects_foreign_pointers_and_obeys_a_limit() {
        let mut memory = vec![MaybeUninit::uninit(); 64 * KIB];
        let options = PoolOptions::new().limit(8 * KIB);
        let pool = Subject::with_options_in(options, Buffer::new(&mut memory));
        assert!(pool.allocate(OVERSIZED).is_err());
        assert!(!fill(&pool, SMALL).is_empty());
        let mut foreign = [0u64; 8];
        // SAFETY: a pool without a fallback rejects every pointer from outside.
        unsafe { pool.deallocate(NonNull::from(&mut foreign).cast(), SMALL) };
        let stats = pool.stats();
        assert_eq!((stats.reserved_bytes, stats.rejected_frees, foreign), (8 * KIB, 1, [0; 8]));
    }
}

#[test]
fn a_growth_factor_below_two_is_an_error() {
    for factor in [0, 1] {
        assert_eq!(PoolOptions::new().growth_factor(factor).err(), Some(PoolError::GrowthFactor));
    }
}

#[test]
fn a_static_pool_can_back_another() {
    static OUTER: SyncPool = SyncPool::new();
    let inner = Pool::new_in(&OUTER);
    let block = inner.allocate(SMALL).unwrap().cast().as_ptr();
    assert!(inner.owns(block) && OUTER.owns(block));
    drop(inner);
    assert_eq!((OUTER.stats().live_blocks, OUTER.stats().rejected_frees), (0, 0));
}

#[test]
fn twenty_strings_of_as_many_classes_fit_in_32_kib_after_a_small_first_chunk() {
    for first in [0, KIB, 4 * KIB, 8 * KIB, 16 * KIB, 32 * KIB] {
        let pool = Pool::with_options(PoolOptions::new().first_chunk(first));
        let lengths = (8..=128).step_by(8).chain([144, 160, 176, 192]);
        lengths.for_each(|len| _ = pool.alloc_str(&"x".repeat(len)));
        let stats = pool.stats();
        assert!(stats.classes().count() == 20 && stats.reserved_bytes <= 32 * KIB, "{stats}");
        let page = pool.allocate(layout(100, 4096)).unwrap().cast::<u8>().as_ptr();
        assert!(pool.owns(page) && page.addr().is_multiple_of(4096));
    }
}

#[test]
fn a_pool_is_about_as_large_as_the_manual_says() {
    assert!(size_of::<SyncPool>() < 7 * KIB + 512);
}
