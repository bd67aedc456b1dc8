//! `TypedPool` and its boxes. What must not compile is in their documentation.

use std::cell::Cell;
use std::collections::{BTreeSet, HashSet};
use std::marker::PhantomPinned;
use std::mem::{self, MaybeUninit};
use std::panic::{self, AssertUnwindSafe};
use std::rc::Rc;
use std::sync::MutexGuard;
use std::{ptr, thread};

use blockpool::backing::Buffer;
use blockpool::{
    FixedOptions, Inspect, LockFree, Locked, MisuseKind, PoolError, Threading, TypedBox, TypedPool,
};

use crate::support::layout;
use crate::support::spy::Spy;

for_policies!([local = Local, locked = Locked, lock_free = LockFree]:
    a_full_pool_hands_the_value_back,
    each_value_is_dropped_once_or_leaked,
    a_destructor_that_panics_still_frees_its_block,
    any_type_gets_aligned_blocks_of_its_own,
    values_stay_put_as_the_pool_grows,
);

fn pool<T, P: Threading>(count: usize) -> TypedPool<T, P> {
    TypedPool::with_options(FixedOptions::of::<T>(count)).unwrap()
}

fn a_full_pool_hands_the_value_back<P: Threading>() {
    let pool = pool::<String, P>(2);
    let [first, second] = ["a", "b"].map(|text| pool.alloc(text.into()));
    let refused = pool.try_alloc("c".into()).unwrap_err();
    assert!(panic::catch_unwind(AssertUnwindSafe(|| pool.alloc("d".into()))).is_err());
    assert_eq!(TypedBox::into_inner(first), "a");
    assert_eq!(format!("{}{second}", pool.alloc(refused)), "cb");
    assert_eq!((pool.stats().live_blocks, pool.stats().failures), (1, 2));
}

fn each_value_is_dropped_once_or_leaked<P: Threading>() {
    let (value, mut pool) = (Rc::new(()), pool::<Rc<()>, P>(4));
    let [dropped, taken, leaked, forgotten] = [(); 4].map(|()| pool.alloc(value.clone()));
    drop(dropped);
    let taken = TypedBox::into_inner(taken);
    assert!(Rc::ptr_eq(TypedBox::leak(leaked), &value));
    mem::forget(forgotten);
    assert_eq!((Rc::strong_count(&value), pool.stats().live_blocks), (4, 2));
    drop(taken);
    pool.reset();
    drop([(); 4].map(|()| pool.alloc(value.clone())));
    drop(pool);
    assert_eq!(Rc::strong_count(&value), 3);
}

fn a_destructor_that_panics_still_frees_its_block<P: Threading>() {
    struct Bomb<'a>(&'a Cell<u32>);

    impl Drop for Bomb<'_> {
        fn drop(&mut self) {
            self.0.update(|drops| drops + 1);
            panic::resume_unwind(Box::new(()));
        }
    }

    let (drops, pool) = (Cell::new(0), pool::<Bomb, P>(1));
    for round in 1..=3 {
        let bomb = pool.alloc(Bomb(&drops));
        assert!(panic::catch_unwind(AssertUnwindSafe(|| drop(bomb))).is_err());
        assert_eq!((drops.get(), pool.stats().live_blocks), (round, 0));
    }
}

fn any_type_gets_aligned_blocks_of_its_own<P: Threading>() {
    #[derive(Clone, Copy, PartialEq)]
    #[repr(align(8192))]
    struct Aligned<T>(T);

    fn fill<T: Copy + PartialEq, P: Threading>(value: T) {
        // The second layout is too small for most of these types.
        for options in [FixedOptions::of::<T>(5), FixedOptions::new(layout(0, 1), 5)] {
            let pool = TypedPool::<T, P>::with_options(options).unwrap();
            let boxes: Vec<_> = std::iter::from_fn(|| pool.try_alloc(value).ok()).collect();
            let places: BTreeSet<_> = boxes.iter().map(|boxed| ptr::from_ref::<T>(boxed)).collect();
            assert!(places.len() == 5 && places.iter().all(|place| place.is_aligned()));
            assert!(boxes.iter().all(|boxed| **boxed == value));
        }
    }

    fill::<_, P>(());
    fill::<_, P>(7u8);
    fill::<_, P>([7u8; 13]);
    fill::<_, P>(Aligned(()));
    fill::<_, P>(Aligned(7u8));
}

fn values_stay_put_as_the_pool_grows<P: Threading>() {
    let spy = Spy::default();
    let options = FixedOptions::new(layout(1, 64), 1).growing::<3>();
    let mut pool = TypedPool::<u32, P, _>::with_options_in(options, &spy).unwrap();
    let boxes: Vec<_> = (0..81).map(|n| pool.alloc(n)).collect();
    assert!(boxes.iter().map(|boxed| **boxed).eq(0..81));
    assert!(boxes.iter().all(|boxed| ptr::from_ref::<u32>(boxed).addr().is_multiple_of(64)));
    spy.refuse(|_, _| true);
    assert_eq!((pool.try_alloc(81).err(), pool.capacity()), (Some(81), 81));
    drop(boxes);
    assert!(pool.trim() > 0 && pool.capacity() == 1);
}

#[test]
fn bad_counts_are_errors() {
    assert_eq!(TypedPool::<u8>::new(0).err(), Some(PoolError::ZeroCount));
    assert_eq!(TypedPool::<()>::new(usize::MAX).err(), Some(PoolError::Overflow));
    let huge = FixedOptions::new(layout(isize::MAX as usize, 1), 1);
    assert_eq!(TypedPool::<u64>::with_options(huge).err(), Some(PoolError::Overflow));
}

#[test]
fn values_may_own_boxes_of_their_own_pool() {
    struct Node<'pool>(u32, Option<TypedBox<'pool, Node<'pool>>>);

    let pool = TypedPool::new(100).unwrap();
    let list = (0..100).fold(None, |next, n| Some(pool.alloc(Node(n, next))));
    let nodes = std::iter::successors(list.as_deref(), |node| node.1.as_deref());
    assert!(nodes.map(|node| node.0).eq((0..100).rev()));
    drop(list);
    assert_eq!(pool.stats().live_blocks, 0);
}

#[test]
fn a_box_compares_hashes_and_prints_as_its_value() {
    let mut memory = [MaybeUninit::uninit(); 1024];
    let pool = TypedPool::new_in(4, Buffer::new(&mut memory)).unwrap();
    let (one, two) = (pool.alloc("one"), pool.alloc("two"));
    assert!(one < two && one == pool.alloc("one") && pool.owns(ptr::from_ref(&*one).cast()));
    assert_eq!(format!("{one:>4} {two:?} {one:p}"), format!(" one \"two\" {:p}", &raw const *one));
    #[expect(clippy::mutable_key_type, reason = "the pool is no part of the hash")]
    let set = HashSet::from([one, two]);
    assert!(set.contains(&"two"));
}

#[test]
fn boxes_cross_threads_and_have_the_traits_of_a_box() {
    static POOL: TypedPool<Cell<usize>, LockFree> =
        TypedPool::lazy(FixedOptions::of::<usize>(1).growing::<2>());

    fn send_and_sync<T: Send + Sync>() {}
    fn sync<T: Sync>() {}
    fn unpin<T: Unpin>() {}
    fn _covariant<'a>(boxed: TypedBox<'static, &'static str>) -> TypedBox<'a, &'a str> {
        boxed
    }
    send_and_sync::<TypedPool<Rc<()>, Locked>>();
    sync::<TypedBox<MutexGuard<()>>>();
    unpin::<TypedBox<PhantomPinned>>();

    let fill = || (0..1000).map(|n| POOL.alloc(Cell::new(n))).collect::<Vec<_>>();
    for boxes in [(); 4].map(|()| thread::spawn(fill)).map(|thread| thread.join().unwrap()) {
        assert!(boxes.iter().map(|boxed| boxed.get()).eq(0..1000));
    }
    assert_eq!((POOL.capacity(), POOL.stats().live_blocks), (4096, 0));
}

#[test]
fn a_growing_pool_needs_no_options_and_holds_any_type() {
    fn fill<T: Clone>(pool: TypedPool<T, impl Threading>, value: T) {
        assert_eq!(pool.capacity(), 0);
        let first = pool.alloc(value.clone());
        assert!(pool.stats().reserved_bytes <= size_of::<T>() + 8192, "{}", pool.stats());
        let others: Vec<_> = (0..2000).map(|_| pool.alloc(value.clone())).collect();
        assert!((2001..=4096).contains(&pool.capacity()));
        drop((first, others));
    }
    fill(TypedPool::growing(), ());
    fill(TypedPool::growing(), 7u8);
    fill(TypedPool::growing(), [7u8; 5000]);
    fill(TypedPool::<_, LockFree>::default(), String::new());
}

#[test]
fn generic_code_finds_a_forgotten_box() {
    fn leaks(pool: &impl Inspect) -> Result<(), MisuseKind> {
        pool.check_fenceposts().and(pool.check_free_space()).unwrap();
        pool.check_leaks().map_err(|findings| findings[0].kind)
    }
    let mut pool = TypedPool::growing();
    drop(pool.alloc(1));
    assert_eq!(leaks(&pool), Ok(()));
    mem::forget(pool.alloc(2));
    assert_eq!(leaks(&pool), Err(MisuseKind::Leak));
    pool.reset();
    assert!(pool.check_leaks().is_ok());
}

#[test]
fn a_large_pool_starts_afresh_when_its_last_box_is_dropped() {
    let pool = TypedPool::growing();
    let round = || {
        let boxes: Vec<_> = (0..10_000).map(|n| pool.alloc(n)).collect();
        assert_eq!(pool.stats().live_blocks, 10_000);
        Vec::from_iter(boxes.iter().map(|boxed| ptr::from_ref::<u64>(boxed)))
    };
    assert!(round() == round());
    assert_eq!(pool.stats().live_blocks, 0);
}
