//! `FixedPool`: making it, exhaustion, growth, metadata and trimming.

use std::alloc::Layout;
use std::collections::BTreeSet;
use std::mem::MaybeUninit;
use std::ptr::NonNull;

use allocator_api2::alloc::Allocator;
use blockpool::backing::{Backing, Buffer};
use blockpool::{
    DebugFixedPool, DebugOptions, Exhausted, FixedOptions, FixedPool, Local, LockFree, Locked,
    PoolError, Threading,
};

use crate::support::layout;
use crate::support::spy::Spy;

pub const BLOCK: Layout = Layout::new::<[u64; 8]>();

for_policies!([local = Local, locked = Locked, lock_free = LockFree]:
    each_bad_setting_has_its_own_error,
    an_exhausted_pool_works_again_after_a_free,
    blocks_of_any_layout_are_aligned_and_disjoint,
    each_chunk_multiplies_the_capacity,
    a_failed_growth_is_plain_exhaustion,
    trim_releases_exactly_the_empty_later_chunks,
    only_layouts_that_do_not_fit_are_forwarded,
    a_buffer_of_the_documented_size_is_enough,
    a_buffer_cannot_promise_growth,
);

pub fn growing<P: Threading>(count: usize, factor: usize, spy: &Spy) -> FixedPool<P, &Spy> {
    let options = FixedOptions::new(BLOCK, count).growth_factor(factor).unwrap();
    FixedPool::with_options_in(options, spy).unwrap()
}

pub fn take<P: Threading>(pool: &FixedPool<P, impl Backing>, count: usize) -> Vec<NonNull<u8>> {
    (0..count).map(|_| pool.allocate_block().unwrap()).collect()
}

/// # Safety
/// The blocks are the pool's and live, and are not used again.
pub unsafe fn give<P: Threading>(pool: &FixedPool<P, impl Backing>, blocks: &[NonNull<u8>]) {
    for block in blocks {
        // SAFETY: passed on to the caller.
        unsafe { pool.free_block(block.as_ptr()) }.unwrap();
    }
}

fn each_bad_setting_has_its_own_error<P: Threading>() {
    let spy = Spy::default();
    spy.refuse(|_, _| true);
    let options = FixedOptions::new;
    for (options, error) in [
        (Ok(options(layout(0, 8), 1)), PoolError::ZeroSize),
        (Ok(options(BLOCK, 0)), PoolError::ZeroCount),
        (options(BLOCK, 1).growth_factor(0), PoolError::GrowthFactor),
        (options(BLOCK, 1).growth_factor(1), PoolError::GrowthFactor),
        (Ok(options(BLOCK, usize::MAX)), PoolError::Overflow),
        // The product wraps round to one block.
        (Ok(options(BLOCK, usize::MAX / 64 + 2)), PoolError::Overflow),
        (Ok(options(layout(isize::MAX as usize, 1), 1)), PoolError::Overflow),
        (options(BLOCK, 2).growth_factor(usize::MAX), PoolError::Overflow),
        (Ok(options(BLOCK, 1)), PoolError::OutOfMemory),
    ] {
        let plain = options.and_then(|options| FixedPool::<P, _>::with_options_in(options, &spy));
        assert_eq!(plain.err(), Some(error), "{options:?}");
        let debug = options.and_then(|options| {
            DebugFixedPool::<P, _>::with_options_in(options, DebugOptions::new(), &spy)
        });
        assert_eq!(debug.err(), Some(error), "debugging, {options:?}");
    }
}

#[test]
fn errors_read_differently() {
    use PoolError::{GrowthFactor, OutOfMemory, Overflow, ZeroCount, ZeroSize};
    let errors: [&dyn std::error::Error; 6] =
        [&ZeroSize, &ZeroCount, &GrowthFactor, &Overflow, &OutOfMemory, &Exhausted];
    assert_eq!(BTreeSet::from(errors.map(|error| error.to_string())).len(), errors.len());
}

fn an_exhausted_pool_works_again_after_a_free<P: Threading>() {
    let spy = Spy::default();
    let pool = FixedPool::<P, _>::with_options_in(FixedOptions::new(BLOCK, 5), &spy).unwrap();
    for (failures, block) in (1..).zip(take(&pool, 5)) {
        assert_eq!(pool.allocate_block(), Err(Exhausted));
        assert_eq!(pool.stats().failures, failures);
        // SAFETY: the block is live.
        unsafe { give(&pool, &[block]) };
        assert_eq!(pool.allocate_block(), Ok(block));
    }
    assert_eq!((pool.capacity(), spy.calls()), (5, 1));
}

fn blocks_of_any_layout_are_aligned_and_disjoint<P: Threading>() {
    for size in [1, 3, 7, 8, 9, 24, 100, 4097] {
        for block in [1, 2, 8, 64, 8192].map(|align| layout(size, align)) {
            let options = FixedOptions::new(block, 3).growth_factor(2).unwrap();
            let pool = FixedPool::<P>::with_options(options).unwrap();
            assert_eq!(pool.block_layout(), block);
            // SAFETY: the blocks are live, and each is used within its size.
            unsafe {
                give(&pool, &take(&pool, 10));
                let blocks = take(&pool, 24);
                (0..).zip(&blocks).for_each(|(mark, start)| start.write_bytes(mark, size));
                for (mark, &start) in (0..).zip(&blocks) {
                    assert_eq!(start.addr().get() % block.align(), 0, "{block:?}");
                    let bytes = NonNull::slice_from_raw_parts(start, size).as_ref();
                    assert!(bytes.iter().all(|&byte| byte == mark), "{block:?}");
                    give(&pool, &[start]);
                }
            }
        }
    }
}

fn each_chunk_multiplies_the_capacity<P: Threading>() {
    for (count, factor) in [(1, 2), (3, 2), (5, 3), (2, 7)] {
        let spy = Spy::default();
        let pool = growing::<P>(count, factor, &spy);
        let mut blocks = Vec::new();
        for chunks in 1..=5 {
            let capacity = count * factor.pow(chunks as u32 - 1);
            blocks.extend(take(&pool, capacity - blocks.len()));
            assert_eq!((pool.capacity(), pool.stats().chunks), (capacity, chunks));
        }
        // All chunks share one free list, so the same blocks come back and none is added.
        // SAFETY: the blocks are live.
        unsafe { give(&pool, &blocks) };
        assert_eq!(BTreeSet::from_iter(take(&pool, blocks.len())), BTreeSet::from_iter(blocks));
        assert_eq!(spy.calls(), 5);
        drop(pool);
        assert_eq!(spy.held(), 0, "drop releases every chunk, live blocks included");
    }
}

fn a_failed_growth_is_plain_exhaustion<P: Threading>() {
    let spy = Spy::default();
    let pool = growing::<P>(2, 2, &spy);
    take(&pool, 2);
    for capacity in [2, 4, 8] {
        let held = spy.held();
        spy.refuse(|_, _| true);
        assert_eq!(pool.allocate_block(), Err(Exhausted));
        assert_eq!((pool.capacity(), spy.held()), (capacity, held));
        spy.relent();
        take(&pool, capacity);
    }
}

fn trim_releases_exactly_the_empty_later_chunks<P: Threading>() {
    let chunks = [0..2, 2..4, 4..8, 8..16, 16..20];
    let capacities = [2, 2, 4, 8, 16];
    // A bit for each chunk that keeps a live block. The last chunk is only partly used.
    for pinned in 0..32 {
        let spy = Spy::default();
        let mut pool = growing::<P>(2, 2, &spy);
        let blocks = take(&pool, 20);
        let sizes = spy.granted_sizes();
        let (mut survivors, mut released, mut capacity) = (Vec::new(), 0, 0);
        for (nth, chunk) in chunks.iter().enumerate() {
            let (kept, freed) = blocks[chunk.clone()].split_at(pinned >> nth & 1);
            survivors.extend_from_slice(kept);
            // SAFETY: the blocks are live.
            unsafe { give(&pool, freed) };
            if nth > 0 && kept.is_empty() {
                released += sizes[nth];
            } else {
                capacity += capacities[nth];
            }
        }
        assert_eq!((pool.trim(), pool.trim()), (released, 0), "{pinned:05b}");
        assert_eq!((pool.capacity(), pool.stats().live_blocks), (capacity, survivors.len()));
        assert_eq!(spy.held(), pool.stats().reserved_bytes);

        survivors.extend(take(&pool, capacity - survivors.len()));
        assert_eq!(pool.capacity(), capacity, "no free block was lost");
        survivors.extend(take(&pool, 3 * capacity));
        // SAFETY: the blocks are live.
        unsafe { give(&pool, &survivors) };
        let again = BTreeSet::from_iter(take(&pool, 4 * capacity));
        assert_eq!((again.len(), pool.capacity()), (4 * capacity, 4 * capacity));
        assert_eq!(again, BTreeSet::from_iter(survivors));
    }
}

fn only_layouts_that_do_not_fit_are_forwarded<P: Threading>() {
    let spy = Spy::default();
    let pool = FixedPool::<P, _>::with_options_in(FixedOptions::new(BLOCK, 1), &spy).unwrap();
    let small = pool.allocate(layout(1, 1)).unwrap();
    assert!(pool.owns(small.cast().as_ptr()));
    assert!(small.len() == BLOCK.size() || cfg!(any(feature = "asan", feature = "valgrind")));
    assert!(pool.allocate(BLOCK).is_err(), "a fixed pool is a bound");
    assert_eq!(spy.calls(), 1);
    for misfit in [layout(65, 1), layout(1, 16)] {
        let block = pool.allocate(misfit).unwrap().cast::<u8>();
        assert_eq!(spy.granted().last(), Some(&(block.addr().get(), misfit)));
        // SAFETY: the block is live, and has this layout.
        unsafe { pool.deallocate(block, misfit) };
    }
}

fn a_buffer_of_the_documented_size_is_enough<P: Threading + 'static>() {
    let lock_free = std::any::TypeId::of::<P>() == std::any::TypeId::of::<LockFree>();
    let mut memory = [MaybeUninit::uninit(); 4096];
    for (block, count) in [(BLOCK, 10), (layout(9, 1), 7), (layout(128, 128), 3)] {
        let extra = if lock_free { 40 + 300 + 4 * count } else { 40 };
        let stride = if cfg!(any(feature = "asan", feature = "valgrind")) { 8 } else { 1 };
        let len = count * block.size().next_multiple_of(stride) + block.align() - 1 + extra;
        let options = FixedOptions::new(block, count);
        for offset in 0..128 {
            let memory = &mut memory[offset..][..len];
            let range = memory.as_ptr_range();
            let pool = FixedPool::<P, _>::with_options_in(options, Buffer::new(memory));
            let pool = pool.unwrap_or_else(|error| panic!("{block:?} at {offset}: {error}"));
            let inside = |block: &NonNull<u8>| range.contains(&block.as_ptr().cast_const().cast());
            assert!(take(&pool, count).iter().all(inside));
            assert!(pool.allocate(layout(200, 1)).is_err(), "a buffer has no fallback");
        }
        let short = Buffer::new(&mut memory[..count * block.size()]);
        let error = FixedPool::<P, _>::with_options_in(options, short).err();
        assert_eq!(error, Some(PoolError::OutOfMemory));
    }
}

/// The pool's metadata, having checked it against what the backing really gave.
fn metadata<P: Threading>(count: usize, chunks: u32) -> usize {
    let spy = Spy::default();
    let pool = growing::<P>(count, 2, &spy);
    while pool.capacity() < count << (chunks - 1) {
        pool.allocate_block().unwrap();
    }
    let beside_blocks = spy.held() - pool.capacity() * BLOCK.size();
    assert_eq!(pool.metadata_bytes(), size_of_val(&pool) + beside_blocks);
    pool.metadata_bytes()
}

#[test]
fn metadata_is_small_whatever_the_count() {
    for metadata in [metadata::<Local>, metadata::<Locked>] {
        assert!(metadata(1024, 1) <= 192);
        assert_eq!(metadata(1024, 1), metadata(1_000_000, 1));
        assert!(metadata(1024, 4) <= metadata(1024, 1) + 3 * 32);
    }
}

#[test]
fn the_lock_free_policy_counts_four_bytes_a_block() {
    let metadata = metadata::<LockFree>;
    assert_eq!(metadata(1_000_000, 1) - metadata(1024, 1), 4 * (1_000_000 - 1024));
    assert!(metadata(1024, 4) <= metadata(8192, 1) + 3 * 40);
}

fn a_buffer_cannot_promise_growth<P: Threading>() {
    let mut memory = [MaybeUninit::uninit(); 4096];
    let options = FixedOptions::new(BLOCK, 1).growth_factor(2).unwrap();
    let pool = FixedPool::<P, _>::with_options_in(options, Buffer::new(&mut memory));
    assert_eq!(pool.err(), Some(PoolError::CannotGrow));
}

#[test]
fn a_large_pool_that_falls_empty_starts_afresh_from_its_first_chunk() {
    let spy = Spy::default();
    let mut pool = growing::<Local>(256, 2, &spy);
    let first_round = take(&pool, 10_000);
    for count in [10_000, 1] {
        let (even, odd): (Vec<_>, Vec<_>) =
            first_round.iter().partition(|block| block.addr().get() % 128 < 64);
        // SAFETY: each round but the last takes all of these blocks again.
        unsafe { give(&pool, &[odd, even].concat()) };
        assert_eq!(pool.stats().live_blocks, 0);
        assert_eq!(take(&pool, count), first_round[..count]);
        assert_eq!(pool.stats().live_blocks, count);
    }
    pool.trim();
    assert_eq!(pool.capacity(), 256);
    assert_eq!(take(&pool, 255), first_round[1..256]);
}

#[test]
fn a_pool_can_move_into_code_that_may_unwind() {
    let pool: FixedPool = FixedPool::new(Layout::new::<u64>(), 8).unwrap();
    assert_eq!(std::panic::catch_unwind(move || pool.capacity()).unwrap(), 8);
}

#[test]
fn a_lock_free_pool_has_a_link_for_each_block_whatever_the_count() {
    for count in (1..70).chain([255, 256, 257, 511, 513, 1000]) {
        let pool = FixedPool::<LockFree>::lazy(FixedOptions::new(BLOCK, count));
        let blocks = take(&pool, count);
        // SAFETY: the blocks are live.
        unsafe { give(&pool, &blocks) };
        assert!(take(&pool, count).iter().eq(blocks.iter().rev()), "{count}");
        assert!(pool.metadata_bytes() <= size_of_val(&pool) + 40 + 300 + 4 * count);
        assert!(size_of_val(&pool) <= 192);
    }
}
