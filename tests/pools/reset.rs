//! `reset`, and the record of forwarded blocks.

use std::alloc::Layout;
use std::mem::MaybeUninit;
use std::ptr::NonNull;
use std::sync::Mutex;

use allocator_api2::{alloc::Allocator, boxed::Box as BoxIn};
use blockpool::backing::Buffer;
use blockpool::{
    ArcPool, DebugFixedPool, DebugOptions, DebugPool, DebugSyncPool, FixedOptions, FixedPool,
    Inspect, Local, LockFree, Locked, MisuseKind, OnMisuse, Pool, PoolError, PoolOptions, RcPool,
    SyncPool,
};

use crate::fixed::BLOCK;
use crate::support::spy::Spy;
use crate::support::{Random, layout};

const GROWING: FixedOptions = FixedOptions::new(BLOCK, 4).growing::<2>();

/// Runs `$test(pool, reset, spy)` on each owned pool.
macro_rules! on_every_pool {
    ($test:ident) => {
        let debug = DebugOptions::new();
        on_every_pool!($test, spy:
            Pool::new_in(spy),
            SyncPool::new_in(spy),
            DebugPool::new_in(spy),
            DebugSyncPool::with_options_in(PoolOptions::new(), debug.sample_one_in(3), spy),
            FixedPool::<Local, _>::lazy_in(GROWING, spy),
            FixedPool::<Locked, _>::lazy_in(GROWING, spy),
            FixedPool::<LockFree, _>::lazy_in(GROWING, spy),
            DebugFixedPool::<LockFree, _>::lazy_in(GROWING, debug, spy)
        );
    };
    ($test:ident, $spy:ident: $($pool:expr),*) => {$({
        let $spy = &Spy::default();
        $test($pool, |pool| pool.reset(), $spy);
    })*};
}

/// Allocates, resizes and frees blocks of many layouts, checks that they are disjoint, and leaks
/// most of them.
fn request(pool: &impl Allocator, seed: u64) {
    let mut random = Random::new(seed);
    let mut live: Vec<(NonNull<u8>, Layout, u8)> = Vec::new();
    for step in 0..1500 {
        let size = match step % 500 {
            0 => 2 << 20,
            1..5 => 100_000,
            _ => 1 + random.below(150),
        };
        let own = layout(size, if random.below(20) == 0 { 8192 } else { BLOCK.align() });
        let old = (step % 3 == 2).then(|| live.swap_remove(random.below(live.len())));
        // SAFETY: each block is live, and has the layout given.
        unsafe {
            let block = match old {
                Some((block, old, _)) if step % 2 == 0 => {
                    pool.deallocate(block, old);
                    continue;
                }
                Some((block, old, _)) if old.size() < size => pool.grow(block, old, own),
                Some((block, old, _)) => pool.shrink(block, old, own),
                None => pool.allocate(own),
            };
            let block = block.unwrap().cast::<u8>();
            block.write_bytes(step as u8, size);
            live.push((block, own, step as u8));
        }
    }
    for (block, own, byte) in live {
        // SAFETY: the block is live, and was filled.
        let bytes = unsafe { std::slice::from_raw_parts(block.as_ptr(), own.size()) };
        assert!(bytes.iter().step_by(7).all(|&found| found == byte));
    }
}

#[test]
fn a_loop_of_requests_frees_everything_and_soon_needs_no_more_chunks() {
    fn test<A: Allocator + Inspect>(mut pool: A, reset: fn(&mut A), spy: &Spy) {
        let mut reserved = Vec::new();
        for round in 0..12 {
            request(&pool, round % 3);
            // The request may happen to free all of its own forwarded blocks.
            pool.allocate(layout(2 << 20, 8)).unwrap();
            let before = pool.stats();
            assert!(before.live_blocks > 0 && before.forwarded_bytes > 0);
            reset(&mut pool);
            let after = pool.stats();
            assert_eq!((after.live_blocks, after.forwarded_bytes, after.rejected_frees), (0, 0, 0));
            assert_eq!([after.reserved_bytes, spy.held()], [before.reserved_bytes; 2]);
            reserved.push(after.reserved_bytes);
        }
        // A sampled pool's needs vary by chance, which may cost it one more chunk.
        let name = std::any::type_name::<A>();
        let slack = if name.contains("Debugging") && name.contains("Locked") { 2 } else { 1 };
        assert!(reserved[11] <= slack * reserved[5], "{name}: {reserved:?}");
    }
    on_every_pool!(test);
}

#[test]
fn a_forwarded_block_that_failed_to_grow_is_still_freed() {
    fn test<A: Allocator + Inspect>(mut pool: A, reset: fn(&mut A), spy: &Spy) {
        let (old, new) = (layout(2 << 20, 8), layout(4 << 20, 8));
        let block = pool.allocate(old).unwrap().cast();
        spy.refuse(|_, _| true);
        // SAFETY: the block is live, and has the old layout.
        assert!(unsafe { pool.grow(block, old, new) }.is_err() && pool.allocate(old).is_err());
        reset(&mut pool);
        assert_eq!(spy.held(), 0);
    }
    on_every_pool!(test);
}

#[test]
fn threads_keep_the_record_of_forwarded_blocks_exact() {
    let spy = Spy::default();
    let mut pool = FixedPool::<LockFree, _>::lazy_in(GROWING, &spy);
    std::thread::scope(|scope| {
        for seed in 0..4 {
            let pool = &pool;
            scope.spawn(move || request(pool, seed));
        }
    });
    pool.reset();
    assert_eq!(spy.held(), pool.stats().reserved_bytes);
}

#[test]
fn a_bounded_pool_has_exactly_its_blocks_again() {
    fn test<A: Allocator>(mut pool: A, reset: fn(&mut A)) {
        for _ in 0..3 {
            drop([(); 2].map(|()| BoxIn::new_in(1u8, &pool)));
            assert_eq!(std::iter::from_fn(|| pool.allocate(BLOCK).ok()).count(), 5);
            reset(&mut pool);
        }
    }
    test(FixedPool::new(BLOCK, 5).unwrap(), FixedPool::reset);
    test(FixedPool::<LockFree>::lazy(FixedOptions::new(BLOCK, 5)), FixedPool::reset);
    test(DebugFixedPool::new(BLOCK, 5).unwrap(), DebugFixedPool::reset);
}

#[test]
fn a_classed_pool_is_as_new_after_a_reset() {
    let mut memory = vec![MaybeUninit::uninit(); 16 << 20];
    let mut pool = Pool::new_in(Buffer::new(&mut memory));
    let stale = pool.allocate(BLOCK).unwrap().cast();
    for round in 0..3 {
        request(&pool, round);
        pool.reset();
        let stats = pool.stats();
        assert_eq!(stats.vacant_bytes + stats.metadata_bytes, stats.reserved_bytes);
        assert_eq!(pool.audit(), Ok(()));
    }
    // SAFETY: a pointer to pool memory that holds no block is always rejected.
    unsafe { pool.deallocate(stale, BLOCK) };
    assert_eq!(pool.stats().rejected_frees, 1);
    assert!(pool.allocate(layout(pool.stats().vacant_bytes, 8)).is_ok());
}

#[test]
fn a_reset_gives_the_limit_back() {
    let mut pool = ArcPool::with_options(PoolOptions::new().limit(5 << 20));
    for size in [2 << 20, 1000, 2 << 20] {
        let count = std::iter::from_fn(|| pool.allocate(layout(size, 8)).ok()).count();
        assert!(count * size >= 4 << 20, "{count} of {size}");
        pool.reset().unwrap();
    }
}

#[test]
fn a_handle_resets_only_when_it_is_the_last() {
    let mut pool = RcPool::from(FixedPool::new(BLOCK, 2).unwrap());
    BoxIn::leak(BoxIn::new_in(1u8, &pool));
    let kept = BoxIn::new_in(2u8, pool.clone());
    assert_eq!((pool.reset(), pool.stats().live_blocks, *kept), (Err(PoolError::Shared), 2, 2));
    drop(kept);
    assert_eq!((pool.reset(), pool.stats().live_blocks), (Ok(()), 0));
}

#[test]
fn a_debugging_reset_reports_damage_and_catches_stale_pointers() {
    static SEEN: Mutex<Vec<MisuseKind>> = Mutex::new(Vec::new());
    let seen = || std::mem::take(&mut *SEEN.lock().unwrap());
    let mut pool = DebugFixedPool::new(BLOCK, 2).unwrap();
    pool.set_on_misuse(OnMisuse::Call(|report| SEEN.lock().unwrap().push(report.kind)));
    let stale = pool.allocate_block().unwrap();
    // SAFETY: both writes are inside an envelope that the pool holds, and the free is rejected.
    unsafe {
        stale.add(BLOCK.size()).write(0);
        pool.reset();
        assert_eq!(seen(), [MisuseKind::Overrun]);
        pool.deallocate(stale, BLOCK);
        stale.write(0);
    }
    pool.reset();
    assert_eq!(seen(), [MisuseKind::DoubleFree, MisuseKind::WriteAfterFree]);
}

/// Leaks a block of each of twenty sizes, three times over, and returns them.
fn short_request(pool: &impl Allocator) -> Vec<(NonNull<u8>, Layout)> {
    let layouts = (0..60).map(|nth| layout(8 + nth % 20 * 10, 8));
    layouts.map(|own| (pool.allocate(own).unwrap().cast(), own)).collect()
}

#[test]
fn each_size_starts_again_where_it_was_whatever_the_order() {
    let roomy = PoolOptions::new().first_chunk(1 << 20);
    for options in [roomy, roomy.limit(16 << 20)] {
        let mut pool = Pool::with_options(options);
        let first = short_request(&pool);
        for extra in [8, 300_000] {
            pool.allocate(layout(extra, 8)).unwrap();
            pool.reset();
            let (block, own) = first[19];
            assert_eq!(pool.allocate(own).unwrap().cast(), block);
            assert_eq!((pool.stats().live_blocks, pool.audit()), (1, Ok(())));
            pool.reset();
        }
    }
}

#[test]
fn a_stale_pointer_is_not_allocated_until_its_own_block_is_used_again() {
    static SEEN: Mutex<Vec<MisuseKind>> = Mutex::new(Vec::new());
    let mut pool = Pool::new();
    pool.set_on_misuse(OnMisuse::Call(|report| SEEN.lock().unwrap().push(report.kind)));
    let stale = short_request(&pool);
    pool.reset();
    stale[..20].iter().for_each(|&(_, own)| _ = pool.allocate(own).unwrap());
    for &(block, own) in &stale[40..] {
        // SAFETY: a pointer to pool memory that holds no block is always rejected.
        unsafe {
            pool.deallocate(block, own);
            pool.deallocate(block, layout(1000, 8));
            pool.deallocate(block.add(4), layout(own.size(), 4));
            assert!(pool.grow(block, own, layout(own.size() + 1, 8)).is_err());
        }
    }
    assert_eq!(*SEEN.lock().unwrap(), [MisuseKind::NotAllocated; 4 * 20]);
    assert_eq!((pool.stats().live_blocks, pool.audit()), (20, Ok(())));
}

#[test]
fn what_a_reset_keeps_makes_way_for_other_sizes_and_for_trim() {
    let spy = Spy::default();
    let mut pool = Pool::with_options_in(PoolOptions::new().first_chunk(128 << 10), &spy);
    short_request(&pool);
    pool.reset();
    pool.allocate(layout(96 << 10, 8)).unwrap();
    assert_eq!(spy.calls(), 1);
    pool.reset();
    assert_eq!((pool.trim(), spy.held()), (128 << 10, 0));
}

#[test]
fn a_bounded_pool_that_was_short_of_room_keeps_nothing_in_the_way() {
    let mut memory = vec![MaybeUninit::uninit(); 1 << 20];
    let mut pool = Pool::new_in(Buffer::new(&mut memory));
    for sizes in [[500_000, 8], [8, 900_000]] {
        sizes.into_iter().for_each(|size| _ = pool.allocate(layout(size, 8)).unwrap());
        pool.reset();
    }
}

#[test]
fn a_light_request_leaves_a_bounded_pool_its_room_for_a_heavy_one() {
    fn test<A: Allocator>(mut pool: A, reset: fn(&mut A), heavy: usize) {
        for count in [100, 300, 1000, 1500] {
            let mut random = Random::new(count);
            (0..count).for_each(|_| _ = pool.allocate(layout(1 + random.below(200), 8)).unwrap());
            reset(&mut pool);
            for size in [24, 64, 100, heavy] {
                assert!(pool.allocate(layout(size, 8)).is_ok(), "{size} after {count} blocks");
            }
            reset(&mut pool);
        }
    }
    test(Pool::with_options(PoolOptions::new().limit(1 << 20)), Pool::reset, 860 << 10);
    let mut memory = vec![MaybeUninit::uninit(); 1 << 20];
    test(Pool::new_in(Buffer::new(&mut memory)), Pool::reset, 910 << 10);
}

#[test]
fn a_span_left_in_the_middle_of_a_buffer_is_not_kept_by_a_reset() {
    let mut memory = vec![MaybeUninit::uninit(); 1 << 20];
    let mut pool = Pool::new_in(Buffer::new(&mut memory));
    let (large, small) = (layout(500 << 10, 8), layout(16, 8));
    let block = pool.allocate(large).unwrap();
    pool.allocate(small).unwrap();
    // SAFETY: it was just allocated with this layout.
    unsafe { pool.deallocate(block.cast(), large) };
    pool.reset();
    pool.allocate(small).unwrap();
    assert!(pool.allocate(layout(600 << 10, 8)).is_ok());
}
