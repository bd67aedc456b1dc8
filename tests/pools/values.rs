//! Values that stay in a size-classed pool until it is reset or dropped.

use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};
use std::ptr;
use std::rc::Rc;

use blockpool::{
    DebugOptions, DebugPool, DebugSyncPool, Exhausted, OnMisuse, Pool, PoolOptions, SyncPool,
};

use crate::support::spy::Spy;

const COUNTED: DebugOptions = DebugOptions::new().on_misuse(OnMisuse::Count);

/// The methods are each type's own, so no generic function can call them.
macro_rules! on_each_form {
    ($options:expr, $spy:ident, |$pool:pat_param| $test:block) => {
        on_each_form!($spy, |$pool| $test,
            Pool::with_options_in($options, $spy),
            SyncPool::with_options_in($options, $spy),
            DebugPool::with_options_in($options, COUNTED, $spy),
            DebugSyncPool::with_options_in($options, COUNTED.sample_one_in(2), $spy));
    };
    ($spy:ident, |$pool:pat_param| $test:block, $($form:expr),*) => {$({
        let $spy = &Spy::default();
        let $pool = $form;
        $test
    })*};
}

#[derive(Clone, Copy, Debug, PartialEq)]
#[repr(align(8192))]
struct Aligned<T>(T);

#[test]
fn values_strings_and_slices_keep_their_contents_until_a_reset() {
    on_each_form!(PoolOptions::new(), spy, |mut pool| {
        let store = |n: usize| {
            (pool.alloc_value(n), pool.alloc_str(&"é".repeat(n)), pool.alloc_slice(&vec![n; n]))
        };
        for (n, (value, text, slice)) in Vec::from_iter((0..300).map(store)).into_iter().enumerate()
        {
            assert!(*value == n && *text == "é".repeat(n) && *slice == vec![n; n]);
        }
        assert_eq!(pool.stats().live_blocks, 3 * 300 - 2, "an empty one takes no block");
        assert!(ptr::from_mut(pool.alloc_value(Aligned(()))).is_aligned());
        assert_eq!(pool.alloc_slice(&[(); 7]).len(), 7);
        pool.reset();
        assert_eq!(pool.check_leaks().map_err(|found| found[0].kind), Ok(()));
    });
}

#[test]
fn nodes_may_form_a_cycle_and_no_destructor_runs() {
    struct Node<'pool>(Cell<Option<&'pool Node<'pool>>>, #[expect(dead_code)] Rc<()>);

    on_each_form!(PoolOptions::new(), spy, |mut pool| {
        let owned = Rc::new(());
        let first = &*pool.alloc_value(Node(Cell::new(None), owned.clone()));
        first.0.set(Some(pool.alloc_value(Node(Cell::new(Some(first)), owned.clone()))));
        assert!(ptr::eq(first.0.get().unwrap().0.get().unwrap(), first));
        pool.alloc_slice(std::slice::from_ref(&owned));
        pool.reset();
        drop(pool);
        assert_eq!(Rc::strong_count(&owned), 4);
    });
}

#[test]
fn a_full_pool_hands_the_value_back_or_panics() {
    on_each_form!(PoolOptions::new().limit(20_000), spy, |mut pool| {
        assert_eq!(pool.try_alloc_value([7u8; 30_000]).err(), Some([7; 30_000]));
        assert_eq!(pool.try_alloc_str(&"x".repeat(30_000)), Err(Exhausted));
        assert_eq!(pool.try_alloc_slice(&[1u32; 8000]), Err(Exhausted));
        assert!(
            panic::catch_unwind(AssertUnwindSafe(|| _ = pool.alloc_slice(&[1u32; 8000]))).is_err()
        );
        assert_eq!(pool.alloc_str("fits"), "fits");
        pool.reset();
    });
}

#[test]
fn a_clone_may_use_the_pool_or_panic() {
    struct Hooked<'a>(u32, &'a dyn Fn(u32));

    impl Clone for Hooked<'_> {
        fn clone(&self) -> Self {
            self.1(self.0);
            Self(self.0, self.1)
        }
    }

    on_each_form!(PoolOptions::new(), spy, |mut pool| {
        let hook = |n: u32| {
            pool.alloc_value([u64::MAX; 9]);
            pool.trim();
            assert!(n < 3);
        };
        let items = [0, 1, 2, 3].map(|n| Hooked(n, &hook));
        let kept = pool.alloc_slice(&items[..3]);
        assert!(panic::catch_unwind(AssertUnwindSafe(|| _ = pool.alloc_slice(&items))).is_err());
        assert!(kept.iter().map(|item| item.0).eq(0..3));
        pool.reset();
        assert_eq!((pool.stats().live_blocks, pool.stats().rejected_frees), (0, 0));
    });
}

#[test]
fn a_forwarded_value_is_freed_with_its_pool() {
    on_each_form!(PoolOptions::new(), spy, |pool| {
        assert_eq!(*pool.alloc_value(Aligned(7)), Aligned(7));
        pool.alloc_str(&"x".repeat(2 << 20));
        assert!(pool.stats().forwarded_bytes > 2 << 20);
        drop(pool);
        assert_eq!(spy.held(), 0);
    });
}

// The memory checkers rightly object to the overrun.
#[cfg(not(any(feature = "asan", feature = "valgrind")))]
#[test]
fn a_debugging_form_fences_each_value() {
    use blockpool::{MisuseKind, RcPool};

    let pool = RcPool::from(DebugPool::with_options(PoolOptions::new(), COUNTED));
    let end = pool.alloc_str("fenced").as_ptr().addr() + 6;
    let neighbour = allocator_api2::alloc::Allocator::allocate(&pool, crate::fixed::BLOCK).unwrap();
    // SAFETY: the byte is in an envelope, in the chunk that the neighbour's pointer is good for.
    unsafe { neighbour.cast::<u8>().as_ptr().with_addr(end).write(0) };
    assert_eq!(pool.check_fenceposts().unwrap_err()[0].kind, MisuseKind::Overrun);
}
