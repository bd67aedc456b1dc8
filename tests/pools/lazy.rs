//! Fixed pools that are made in a `const`.

use std::mem::MaybeUninit;
use std::sync::Barrier;
use std::{panic, ptr, thread};

use blockpool::backing::Buffer;
use blockpool::{
    DebugFixedPool, DebugOptions, Exhausted, FixedOptions, FixedPool, Local, LockFree, Locked,
    MisuseKind, Threading,
};

use crate::fixed::{BLOCK, take};
use crate::support::layout;
use crate::support::spy::Spy;

for_policies!([local = Local, locked = Locked, lock_free = LockFree]:
    the_first_chunk_waits_for_a_request_and_for_the_backing,
);
for_policies!([locked = Locked, lock_free = LockFree]: racing_first_requests_share_a_buffer);

fn the_first_chunk_waits_for_a_request_and_for_the_backing<P: Threading>() {
    let spy = Spy::default();
    let mut pool = FixedPool::<P, _>::lazy_in(FixedOptions::new(BLOCK, 3), &spy);
    pool.reset();
    assert_eq!((pool.trim(), pool.capacity(), pool.stats().chunks), (0, 0, 0));
    // SAFETY: a pointer from outside the pool is rejected.
    assert_eq!(unsafe { pool.free_block(&mut 0) }, Err(MisuseKind::WrongPool));
    assert!(!pool.owns(ptr::null()) && spy.calls() == 0);

    spy.refuse(|_, _| true);
    assert_eq!(pool.allocate_block(), Err(Exhausted));
    spy.relent();
    take(&pool, 3);
    assert_eq!((pool.allocate_block(), spy.granted().len()), (Err(Exhausted), 1));
}

fn racing_first_requests_share_a_buffer<P: Threading>()
where
    for<'a> FixedPool<P, Buffer<'a>>: Sync,
{
    // So many that `LockFree` takes a while to set its links.
    const COUNT: usize = 200_000;
    let mut memory = vec![MaybeUninit::uninit(); 16 * COUNT];
    for _ in 0..50 {
        let options = FixedOptions::of::<u64>(COUNT);
        let pool = FixedPool::<P, _>::lazy_in(options, Buffer::new(&mut memory));
        let start = Barrier::new(4);
        let first_request = || {
            start.wait();
            pool.allocate_block().unwrap();
        };
        thread::scope(|scope| (0..4).for_each(|_| drop(scope.spawn(first_request))));
    }
}

#[test]
fn a_buffer_that_is_too_small_is_exhausted() {
    let mut memory = [MaybeUninit::uninit(); 64];
    let options = FixedOptions::new(BLOCK, 2);
    let pool = FixedPool::<Locked, _>::lazy_in(options, Buffer::new(&mut memory));
    assert_eq!(pool.allocate_block(), Err(Exhausted));
}

#[test]
fn static_pools_grow() {
    const OPTIONS: FixedOptions = FixedOptions::new(BLOCK, 2).growing::<4>();
    static PLAIN: FixedPool<LockFree> = FixedPool::lazy(OPTIONS);
    static DEBUG: DebugFixedPool<Locked> = DebugFixedPool::lazy(OPTIONS, DebugOptions::new());
    assert!((0..9).all(|_| PLAIN.allocate_block().is_ok() && DEBUG.allocate_block().is_ok()));
    assert_eq!((PLAIN.capacity(), DEBUG.capacity(), DEBUG.block_layout()), (32, 32, BLOCK));
}

#[test]
fn bad_options_panic_with_their_error() {
    let message = |make: &(dyn Fn() + panic::RefUnwindSafe)| {
        *panic::catch_unwind(make).unwrap_err().downcast::<String>().unwrap()
    };
    for (options, wanted) in [
        (FixedOptions::new(layout(0, 1), 1), "size is zero"),
        (FixedOptions::new(BLOCK, 0), "count is zero"),
        (FixedOptions::new(BLOCK, usize::MAX), "overflows"),
        (FixedOptions::of::<u8>((1 << 30) + 1), "overflows"),
        (FixedOptions::new(BLOCK, 2).growing::<{ usize::MAX }>(), "overflows"),
    ] {
        let plain = message(&|| drop(FixedPool::<LockFree>::lazy(options)));
        let debug =
            message(&|| drop(DebugFixedPool::<LockFree>::lazy(options, DebugOptions::new())));
        assert!(plain.contains(wanted) && debug == plain, "{options:?}: {plain}, {debug}");
    }
    let growing = FixedOptions::new(BLOCK, 2).growing::<2>();
    let over_a_buffer = || drop(FixedPool::<Local, _>::lazy_in(growing, Buffer::new(&mut [])));
    assert!(message(&over_a_buffer).contains("cannot grow"));
}

#[test]
fn a_pool_is_small_over_any_backing() {
    let mut memory = [MaybeUninit::uninit(); 1024];
    let options = FixedOptions::new(BLOCK, 1);
    let pool = FixedPool::<Locked, _>::with_options_in(options, Buffer::new(&mut memory));
    assert!(pool.unwrap().metadata_bytes() <= 192);
}
