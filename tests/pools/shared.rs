//! Threads allocate and free in a pool while it grows.

use std::alloc::Layout;
use std::sync::{Barrier, Mutex};
use std::thread;

use allocator_api2::alloc::Allocator;
use allocator_api2::boxed::Box;
use blockpool::{Exhausted, FixedOptions, FixedPool, Pool, PoolOptions, SyncPool, Threading};

use crate::fixed::{BLOCK, growing};
use crate::support::Random;
use crate::support::spy::Spy;

const THREADS: usize = 4;
const STEPS: usize = 300;

for_policies!([locked = Locked, lock_free = LockFree]:
    a_fixed_pool_grows_during_frees,
    a_free_does_not_wait_for_a_growth,
    contended_blocks_have_one_owner_and_none_is_lost,
);

/// Each thread frees blocks that others allocated, and two in three blocks stay.
fn exchange_blocks(pool: &(impl Allocator + Sync), seed: usize) {
    let (shelf, start) = (Mutex::new(Vec::new()), Barrier::new(THREADS));
    let intact = |(block, mark): &(Box<[u64; 8], _>, u64)| assert_eq!(**block, [*mark; 8]);
    thread::scope(|scope| {
        for thread in 0..THREADS {
            let (shelf, start) = (&shelf, &start);
            scope.spawn(move || {
                let mut random = Random::new((seed * THREADS + thread) as u64);
                start.wait();
                for step in 0..STEPS {
                    let mark = (thread * STEPS + step) as u64;
                    let block = Box::new_in([mark; 8], pool);
                    let mut shelf = shelf.lock().unwrap();
                    shelf.push((block, mark));
                    let pick = random.below(shelf.len());
                    let taken = (step % 3 == 0).then(|| shelf.swap_remove(pick));
                    drop(shelf);
                    taken.inspect(intact);
                }
            });
        }
    });
    shelf.into_inner().unwrap().iter().for_each(intact);
}

/// Yielding in the backing lets other threads run in the middle of a growth, even on one core.
fn slow_spy() -> Spy {
    let spy = Spy::default();
    spy.refuse(|_, _| {
        thread::yield_now();
        false
    });
    spy
}

fn a_fixed_pool_grows_during_frees<P: Threading>()
where
    for<'a> FixedPool<P, &'a Spy>: Sync,
{
    for seed in 0..20 {
        let spy = slow_spy();
        let pool = growing::<P>(1, 2, &spy);
        exchange_blocks(&pool, seed);
        let stats = pool.stats();
        // About 800 blocks were live at once. Racing growers must not each add a chunk.
        assert_eq!((pool.capacity(), stats.reserved_bytes), (1024, spy.held()));
        assert_eq!((stats.live_blocks, stats.rejected_frees, stats.failures), (0, 0, 0));
    }
}

#[test]
fn a_sync_pool_grows_during_frees() {
    for seed in 0..20 {
        let spy = slow_spy();
        let pool = SyncPool::with_options_in(PoolOptions::new().largest_chunk(4096), &spy);
        exchange_blocks(&pool, seed);
        let stats = pool.stats();
        assert_eq!(pool.audit(), Ok(()));
        assert_eq!((stats.live_blocks, stats.rejected_frees, stats.failures), (0, 0, 0));
        assert_eq!((pool.trim(), spy.held()), (stats.reserved_bytes, 0));
    }
}

fn a_free_does_not_wait_for_a_growth<P: Threading>()
where
    for<'a> FixedPool<P, &'a Spy>: Sync,
{
    let spy = Spy::default();
    let pool = growing::<P>(1, 2, &spy);
    let first = Box::new_in([1u64; 8], &pool);
    let gate = std::sync::Arc::new(Barrier::new(2));
    let in_backing = gate.clone();
    spy.refuse(move |_, _| {
        in_backing.wait();
        in_backing.wait();
        false
    });
    thread::scope(|scope| {
        let grower = scope.spawn(|| Box::new_in([2u64; 8], &pool));
        gate.wait();
        drop(first);
        let reused = Box::new_in([3u64; 8], &pool);
        gate.wait();
        assert_eq!((*grower.join().unwrap(), *reused), ([2; 8], [3; 8]));
    });
    assert_eq!(pool.capacity(), 2);
}

/// There are just enough blocks, so a spurious exhaustion fails too. ABA is left to the loom models.
fn contended_blocks_have_one_owner_and_none_is_lost<P: Threading>()
where
    FixedPool<P>: Sync,
{
    let pool = FixedPool::<P>::with_options(FixedOptions::new(BLOCK, 2 * THREADS)).unwrap();
    thread::scope(|scope| {
        for thread in 0..THREADS as u64 {
            let pool = &pool;
            scope.spawn(move || {
                for mark in (0..100_000).map(|step| step << 8 | thread) {
                    let pair = [mark, !mark].map(|mark| Box::try_new_in(mark, pool).unwrap());
                    assert_eq!(std::hint::black_box(&pair).each_ref().map(|b| **b), [mark, !mark]);
                }
            });
        }
    });
    crate::fixed::take(&pool, 2 * THREADS);
    assert_eq!((pool.allocate_block(), pool.stats().rejected_frees), (Err(Exhausted), 0));
}

#[test]
fn single_threaded_pools_move_between_threads_with_their_blocks() {
    let classed = Box::new_in(1u64, Pool::new());
    let fixed = Box::new_in(2u64, FixedPool::new(Layout::new::<u64>(), 1).unwrap());
    assert_eq!(thread::spawn(move || *classed + *fixed).join().unwrap(), 3);
}
