//! A size-classed pool near the end of its limit or its buffer.

use std::alloc::GlobalAlloc;
use std::iter;
use std::mem::MaybeUninit;
use std::ptr::NonNull;

use allocator_api2::{alloc::Allocator, vec::Vec as VecIn};
use blockpool::backing::Buffer;
use blockpool::{Pool, PoolOptions};

use crate::support::layout;
use crate::support::spy::Spy;

const MIB: usize = 1 << 20;

fn limited(limit: usize, spy: &Spy) -> Pool<&Spy> {
    Pool::with_options_in(PoolOptions::new().limit(limit), spy)
}

/// Leaks blocks until the pool refuses one, and returns how many bytes.
fn fill(pool: &impl Allocator, size: usize) -> usize {
    iter::from_fn(|| pool.allocate(layout(size, 8)).ok()).count() * size
}

// The spy also checks that nothing outlives the pool.
#[test]
fn pooled_sizes_never_spill() {
    for (limit, size) in [(1_000_000, 16), (1_000_000, 5000), (10_000, 100), (64 * MIB, MIB)] {
        let spy = Spy::default();
        let pool = limited(limit, &spy);
        let bytes = fill(&pool, size);
        assert!(bytes >= limit / 10 * if limit > 10_000 { 8 } else { 5 }, "{bytes} of {limit}");
        assert_eq!(pool.stats().forwarded_requests, 0);
    }
    let spy = Spy::default();
    spy.refuse(|size, _| size > 300);
    assert!(Pool::new_in(&spy).allocate(layout(100, 8)).is_err());
}

#[test]
fn an_empty_pool_serves_any_size_up_to_its_limit() {
    for limit in [100, 600, 5000, 70_000, 300_000, 1_000_000, MIB + 20_000, 2 * MIB] {
        let spy = Spy::default();
        for size in (1..=50).map(|step| limit * step / 50) {
            let mut pool = limited(limit, &spy);
            assert!(pool.allocate(layout(size, 1)).is_ok(), "{size} of {limit}");
            pool.reset();
        }
    }
}

#[test]
fn chunks_shrink_near_the_limit_and_leave_room_for_forwarded_blocks() {
    let spy = Spy::default();
    let pool = limited(64 * MIB, &spy);
    for live in 1..=52 {
        (0..256).for_each(|_| _ = pool.allocate(layout(4096, 8)).unwrap());
        let size = ((60 - live) * MIB / 2).max(MIB + 1);
        assert!(VecIn::<u8, _>::new_in(&pool).try_reserve_exact(size).is_ok(), "{live} MiB live");
    }
    assert!(pool.stats().chunks < 24, "{}", pool.stats());
}

#[test]
fn a_small_limit_leaves_room_for_a_block_that_is_forwarded_for_its_alignment() {
    for (limit, align) in [(400_000, 4096), (MIB / 2, 16 << 10), (2 * MIB, 16 << 10)] {
        let spy = Spy::default();
        let mut pool = limited(limit, &spy);
        (0..limit / 5 * 4 / 64).for_each(|_| _ = pool.allocate(layout(64, 8)).unwrap());
        assert!(pool.allocate(layout(align, align)).is_ok(), "{}", pool.stats());
        assert_eq!(pool.stats().forwarded_bytes, align);
        pool.reset();
    }
}

#[test]
fn a_foreign_block_does_not_refund_the_limit() {
    let (spy, large) = (Spy::default(), layout(2 * MIB, 8));
    let mut pool = limited(5 * MIB, &spy);
    // SAFETY: the size is not zero.
    let foreign = || NonNull::new(unsafe { spy.alloc(large) }).unwrap();
    pool.allocate(large).unwrap();
    // SAFETY: each block is the backing's, and has this layout.
    unsafe {
        pool.deallocate(foreign(), large);
        assert_eq!(pool.stats().forwarded_bytes, 2 * MIB);
        // A block that the pool resizes becomes its own.
        pool.grow(foreign(), large, layout(3 * MIB, 8)).unwrap();
    }
    assert_eq!((pool.stats().forwarded_bytes, fill(&pool, 16)), (5 * MIB, 0));
    pool.reset();
    assert_eq!(spy.held(), 0);
}

// The memory checkers need a block to move when it shrinks.
#[cfg(not(any(feature = "asan", feature = "valgrind")))]
#[test]
fn a_large_vector_shrinks_in_a_full_pool() {
    use blockpool::{DebugOptions, DebugPool, Inspect};

    fn shrink(pool: &(impl Allocator + Inspect), from: usize, to: usize) {
        let mut bytes = VecIn::with_capacity_in(from, pool);
        bytes.extend((0..to).map(|n| n as u8));
        for size in [100_000, 4096, 8] {
            fill(pool, size);
        }
        let failures = pool.stats().failures;
        bytes.shrink_to_fit();
        assert!(bytes.iter().copied().eq((0..to).map(|n| n as u8)), "{from} to {to}");
        drop(bytes);
        assert_eq!((pool.stats().failures, pool.stats().rejected_frees), (failures, 0));
    }
    let (spy, options) = (Spy::default(), PoolOptions::new().limit(4 * MIB));
    for from in [32 << 10, 200_000, 700_000, 3 * MIB] {
        for to in [100, 5000, from / 4, from / 2] {
            let mut pool = Pool::with_options_in(options, &spy);
            shrink(&pool, from, to);
            assert_eq!(pool.audit(), Ok(()));
            pool.reset();
            let mut pool = DebugPool::with_options_in(options, DebugOptions::new(), &spy);
            shrink(&pool, from, to);
            pool.reset();
        }
    }
}

#[test]
fn a_buffer_serves_any_request_that_fits() {
    let mut memory = vec![MaybeUninit::uninit(); 16 * MIB];
    let mut pool = Pool::new_in(Buffer::new(&mut memory));
    for (size, align) in [(2 * MIB, 8), (15 * MIB, 8), (100, 4 * MIB)] {
        let block = pool.allocate(layout(size, align)).unwrap().cast::<u8>();
        assert!(pool.owns(block.as_ptr()) && block.addr().get().is_multiple_of(align));
        pool.reset();
    }
    assert_eq!(fill(&pool, 2 * MIB), 14 * MIB);
}
