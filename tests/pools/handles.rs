//! `RcPool` and `ArcPool`, and generic code over `Inspect`.

use std::future::{self, Future};
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::thread;

use allocator_api2::{alloc::Allocator, boxed::Box as BoxIn, vec::Vec as VecIn};
use blockpool::{
    ArcPool, DebugFixedPool, DebugPool, DebugSyncPool, FixedPool, Inspect, MisuseKind, OnMisuse,
    Pool, PoolAlloc, PoolOptions, RcPool, SyncPool,
};

use crate::fixed::BLOCK;
use crate::support::child;
use crate::support::spy::Spy;

#[test]
fn a_handle_is_one_word() {
    let sizes = [size_of::<RcPool>(), size_of::<Option<ArcPool>>(), size_of::<RcPool<DebugPool>>()];
    assert_eq!(sizes, [size_of::<usize>(); 3]);
}

#[test]
fn the_pool_lives_as_long_as_any_collection() {
    let spy = Spy::default();
    let pool = RcPool::new_in(&spy);
    let numbers: VecIn<u32, _> = allocator_api2::vec![in pool.clone(); 1, 2, 3];
    let copy = numbers.clone();
    assert_eq!(pool.stats().live_blocks, 2);
    drop((pool, numbers));
    assert!(copy == [1, 2, 3] && spy.held() > 0);
    drop(copy);
    assert_eq!(spy.held(), 0);
}

#[test]
fn a_raw_box_stays_valid_while_a_handle_remains() {
    let pool = RcPool::from(DebugPool::new());
    let raw = BoxIn::into_raw(BoxIn::new_in(7u64, pool.clone()));
    // SAFETY: the block is live, and the clone is the same pool.
    assert_eq!(*unsafe { BoxIn::from_raw_in(raw, pool.clone()) }, 7);
    pool.check_leaks().unwrap();
}

#[test]
fn clones_share_a_limit() {
    let pool = ArcPool::with_options(PoolOptions::new().limit(3 << 20));
    let [mut first, mut second] = [(); 2].map(|()| VecIn::<u8, _>::new_in(pool.clone()));
    assert!(first.try_reserve(2 << 20).is_ok() && second.try_reserve(2 << 20).is_err());
}

#[test]
fn a_collection_is_held_across_an_await_that_resumes_on_another_thread() {
    fn run<A: Allocator + Inspect + Send + Sync + 'static>(pool: ArcPool<A>) {
        let mut numbers = VecIn::new_in(pool.clone());
        let mut task: Pin<Box<dyn Future<Output = u32> + Send>> = Box::pin(async move {
            numbers.push(1);
            let mut polls = [Poll::Pending, Poll::Ready(())].into_iter();
            future::poll_fn(|_| polls.next().unwrap()).await;
            numbers.extend(2..=100);
            numbers.iter().sum()
        });
        let mut poll = move || task.as_mut().poll(&mut Context::from_waker(Waker::noop()));
        assert_eq!((poll(), pool.stats().live_blocks), (Poll::Pending, 1));
        assert_eq!(thread::spawn(poll).join().unwrap(), Poll::Ready(5050));
        pool.check_leaks().unwrap();
    }
    run(ArcPool::new());
    run(ArcPool::<DebugSyncPool>::default());
}

#[test]
fn every_allocator_can_be_inspected_generically() {
    fn inspect(pool: impl Allocator + Inspect) {
        let erased: &dyn Inspect = &pool;
        erased.set_on_misuse(OnMisuse::Count);
        let boxed = BoxIn::new_in(7u64, &pool);
        assert!(erased.owns((&raw const *boxed).cast()) && erased.stats().live_blocks == 1);
        assert!(erased.check_fenceposts().is_ok() && erased.check_free_space().is_ok());
        assert_eq!(erased.check_leaks().unwrap_err()[0].kind, MisuseKind::Leak);
        drop(boxed);
        let large = VecIn::<u8, _>::with_capacity_in(2 << 20, &pool);
        assert!(erased.check_leaks().unwrap_err().to_string().starts_with("leaked block"));
        drop(large);
        erased.check_leaks().unwrap();
    }
    child::isolated(|| {
        inspect(PoolAlloc::new());
        inspect(blockpool::DebugAlloc::new());
        inspect(Pool::new());
        inspect(SyncPool::new().by_ref());
        inspect(DebugPool::new());
        inspect(FixedPool::new(BLOCK, 1).unwrap());
        inspect(DebugFixedPool::new(BLOCK, 1).unwrap());
        inspect(RcPool::new());
        inspect(ArcPool::from(DebugSyncPool::new()));
    });
}
