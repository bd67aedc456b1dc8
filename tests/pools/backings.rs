//! Pools over other pools, over any `Allocator`, and over initialised bytes.

use std::alloc::Layout;
use std::mem::{self, MaybeUninit};
use std::panic::{self, AssertUnwindSafe};
use std::ptr::NonNull;

use allocator_api2::alloc::{AllocError, Allocator};
use allocator_api2::{boxed::Box as BoxIn, vec::Vec as VecIn};
use blockpool::backing::{Allocator02, Allocator04, Backing, Buffer};
use blockpool::{DebugPool, FixedPool, Inspect, Pool, RcPool};

use crate::fixed::BLOCK;
use crate::support::{child, layout};

/// Uses chunks and every operation on forwarded blocks, and moves the pools while blocks are live.
fn exercise<B: Backing>(parent: impl Inspect, backing: impl Fn() -> B) {
    fn work(pool: impl Allocator, parent: &impl Inspect) {
        let mut numbers = VecIn::new_in(pool);
        numbers.push(0u32);
        assert!(parent.owns(numbers.as_ptr().cast()));
        let mut numbers = Box::new(numbers);
        (1..600_000).for_each(|n| numbers.push(n));
        numbers.shrink_to_fit();
        assert!(numbers.iter().copied().eq(0..600_000));

        let (pool, own) = (numbers.allocator(), layout(100, 8192));
        for _ in 0..2 {
            let block = pool.allocate_zeroed(own).unwrap().cast::<[u8; 100]>();
            // SAFETY: the block is live, and this long.
            unsafe {
                assert_eq!(block.replace([7; 100]), [0; 100]);
                pool.deallocate(block.cast(), own);
            }
        }
    }
    work(Pool::new_in(backing()), &parent);
    work(FixedPool::new_in(BLOCK, 4, backing()).unwrap(), &parent);
    work(DebugPool::new_in(backing()), &parent);
    parent.check_leaks().unwrap();
    assert_eq!(parent.stats().rejected_frees, 0);
}

#[test]
fn a_single_threaded_pool_backs_another() {
    let (plain, debug) = (Pool::new(), DebugPool::new());
    exercise(&plain, || &plain);
    exercise(&debug, || &debug);
}

#[test]
fn each_version_of_allocator_backs_a_pool() {
    let parent = RcPool::from(DebugPool::new());
    exercise(&parent, || Allocator02(&parent));
    #[cfg(feature = "allocator-api2-03")]
    exercise(&parent, || blockpool::backing::Allocator03(&parent));
    exercise(&parent, || Allocator04(parent.clone()));
    #[cfg(feature = "core-allocator")]
    exercise(&parent, || blockpool::backing::CoreAllocator(parent.clone()));
}

#[test]
fn a_backing_that_panics_aborts_and_does_not_unwind() {
    struct Panics;

    // SAFETY: it gives no memory.
    unsafe impl Allocator for Panics {
        fn allocate(&self, _: Layout) -> Result<NonNull<[u8]>, AllocError> {
            panic!("in the backing")
        }

        unsafe fn deallocate(&self, _: NonNull<u8>, _: Layout) {}
    }

    let stderr = child::aborting("panic", || {
        let _ = panic::catch_unwind(|| Pool::new_in(Allocator04(Panics)).allocate(BLOCK).is_ok());
    });
    assert!(stderr.is_none_or(|text| text.contains("in the backing")));
}

#[test]
fn lent_bytes_come_back_initialised_whatever_becomes_of_the_pool() {
    for panics in [false, true] {
        let mut bytes = vec![7u8; 32 << 10];
        let work = |buffer: Buffer<'_>| {
            let pool = Pool::new_in(buffer);
            mem::forget(BoxIn::new_in([MaybeUninit::<u8>::uninit(); 100], &pool));
            mem::forget(pool);
            if panics {
                panic::resume_unwind(Box::new(()));
            }
        };
        let outcome = panic::catch_unwind(AssertUnwindSafe(|| Buffer::scope(&mut bytes, work)));
        assert!(outcome.is_err() == panics && bytes.iter().all(|&byte| byte == 0));
    }
}

#[test]
fn static_bytes_are_a_buffer() {
    let bytes = vec![0u8; 32 << 10].leak();
    let range = bytes.as_ptr_range();
    let pool = Pool::new_in(Buffer::from_static(bytes));
    assert!(range.contains(&&raw const *BoxIn::new_in(7u8, &pool)));
}
