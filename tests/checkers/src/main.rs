//! Runs one case on one form of allocator: `blockpool-checkers FORM CASE`.
//!
//! Every case but `clean` makes one bad access, in `the_access`, for a memory checker to report.

use std::alloc::Layout;
use std::hint::black_box;
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};
use std::{env, thread};

use allocator_api2::alloc::Allocator;
use allocator_api2::boxed::Box;
use allocator_api2::vec::Vec;
use blockpool::{
    DebugAlloc, DebugFixedPool, DebugOptions, DebugPool, FixedOptions, FixedPool, Local, LockFree,
    Locked, Pool, PoolAlloc, PoolOptions, SyncPool,
};

#[global_allocator]
static GLOBAL: PoolAlloc = PoolAlloc::new();
static DEBUG: DebugAlloc = DebugAlloc::with_options(DebugOptions::new().quarantine(4096));
static KEPT: AtomicPtr<u8> = AtomicPtr::new(std::ptr::null_mut());

fn bytes(size: usize) -> Layout {
    Layout::array::<u8>(size).unwrap()
}

#[inline(never)]
fn the_access(byte: *mut u8, write: bool) {
    // SAFETY: none is claimed. This is the error that the checker must see.
    unsafe {
        if write {
            byte.write_volatile(0);
        } else {
            black_box(byte.read_volatile());
        }
    }
    // The checker has seen it by now, and the allocator's own checks are not under test.
    std::process::exit(0);
}

fn misuse(pool: &dyn Allocator, case: &str) {
    let take = |size| pool.allocate(bytes(size)).unwrap().cast::<u8>();
    let freed = |size| {
        let block = take(size);
        // SAFETY: the block is live.
        unsafe { pool.deallocate(block, bytes(size)) };
        block.as_ptr()
    };
    match case {
        "read-freed-first" => the_access(freed(61), false),
        "read-freed-last" => the_access(freed(61).wrapping_add(60), false),
        "write-freed" => the_access(freed(61).wrapping_add(30), true),
        "overrun" => the_access(take(61).as_ptr().wrapping_add(61), true),
        "overrun-shrunk" => {
            // SAFETY: the block is live.
            let block = unsafe { pool.shrink(take(61), bytes(61), bytes(58)) }.unwrap();
            the_access(block.cast::<u8>().as_ptr().wrapping_add(58), true);
        }
        "overrun-full" => the_access([take(64), take(64)][0].as_ptr().wrapping_add(64), false),
        "underrun" => the_access([take(64), take(64)][1].as_ptr().wrapping_sub(1), false),
        _ => panic!("no such case: {case}"),
    }
}

/// Allocates, grows, shrinks and frees in many sizes, and reads all that it wrote.
fn work(pool: impl Allocator + Copy) {
    let boxes: std::vec::Vec<_> = (0..3000u64).map(|n| Box::new_in([n; 5], pool)).collect();
    let mut vector = Vec::new_in(pool);
    for size in (1..200).chain([5000, 40_000, 1_200_000, 40_000]).chain((0..200).rev()) {
        vector.reserve_exact(usize::saturating_sub(size, vector.len()));
        vector.resize(size, 7u8);
        vector.shrink_to_fit();
        assert!(vector.iter().all(|&byte| byte == 7));
    }
    let block = pool.allocate_zeroed(bytes(57)).unwrap().cast();
    // SAFETY: the block is live, and all of it is zeroed.
    unsafe {
        let grown = pool.grow_zeroed(block, bytes(57), bytes(63)).unwrap();
        assert!(grown.as_ref().iter().all(|&byte| byte == 0));
        pool.deallocate(grown.cast(), bytes(63));
    }
    assert!(boxes.iter().zip(0..).all(|(boxed, n)| **boxed == [n; 5]));
}

fn work_on_threads(pool: &(impl Allocator + Sync)) {
    thread::scope(|scope| {
        for _ in 0..3 {
            let from_here = Box::new_in(1u64, pool);
            scope.spawn(move || {
                work(pool);
                drop(from_here);
            });
        }
    });
}

/// Leaks blocks for the pool's drop to release, a chunk's first and a later chunk's among them.
fn leak(pool: impl Allocator + Copy) {
    (0..3000).for_each(|n| std::mem::forget(Box::new_in([n; 5], pool)));
}

#[inline(never)]
fn exit_with(pool: &dyn Allocator) {
    black_box((pool, &KEPT));
    std::process::exit(0);
}

fn main() {
    let [form, case] = [1, 2].map(|index| env::args().nth(index).expect("FORM CASE"));
    macro_rules! run {
        ($make:expr, $($step:ident),*) => {
            // The second pool may be where the first was.
            for round in 0..2 {
                #[allow(unused_mut, reason = "only a fixed pool needs it to trim")]
                let mut pool = $make;
                if case != "clean" {
                    misuse(&pool, &case);
                }
                work(&pool);
                pool.check_fenceposts().and(pool.check_free_space()).unwrap();
                pool.trim();
                if round == 0 {
                    $($step(&pool);)*
                }
                assert_eq!(pool.stats().rejected_frees, 0);
                // What is in use when the program ends has not leaked.
                if round == 1 {
                    let boxed = Box::new_in(Box::new_in(0u64, &pool), &pool);
                    KEPT.store(Box::into_raw(boxed).cast(), Relaxed);
                    exit_with(&pool);
                }
            }
        };
    }
    let fixed = FixedOptions::new(Layout::new::<[u64; 8]>(), 16).growth_factor(2).unwrap();
    let quiet = DebugOptions::new().on_misuse(blockpool::OnMisuse::Count);
    let options = PoolOptions::new();
    match &*form {
        "PoolAlloc" => run!(GLOBAL, work_on_threads),
        "Pool" => run!(Pool::new(), work, leak),
        "Pool-over-PoolAlloc" => run!(Pool::new_in(&GLOBAL), work, leak),
        "SyncPool" => run!(SyncPool::new(), work_on_threads, leak),
        "FixedPool" => run!(FixedPool::<Local>::with_options(fixed).unwrap(), work, leak),
        "Locked" => run!(FixedPool::<Locked>::with_options(fixed).unwrap(), work_on_threads, leak),
        "LockFree" => {
            run!(FixedPool::<LockFree>::with_options(fixed).unwrap(), work_on_threads, leak)
        }
        "DebugAlloc" => run!(&DEBUG, work_on_threads),
        "DebugPool" => run!(DebugPool::with_options(options, quiet), work, leak),
        "DebugFixedPool" => {
            run!(DebugFixedPool::<Local>::with_options(fixed, quiet).unwrap(), work, leak)
        }
        _ => panic!("no such form: {form}"),
    }
}
