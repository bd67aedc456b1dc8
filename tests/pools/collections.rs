//! Real collections in every form, through each `Allocator` trait.

use blockpool::{
    ArcPool, DebugAlloc, DebugFixedPool, DebugOptions, DebugPool, DebugSyncPool, FixedOptions,
    FixedPool, LockFree, Locked, Pool, PoolOptions, RcPool, SyncPool,
};

use crate::fixed::BLOCK;

/// Runs `$work` on a reference to each form, and then on each form by value.
macro_rules! on_every_form {
    ($work:ident) => {
        let fixed = FixedOptions::new(BLOCK, 4).growth_factor(2).unwrap();
        let debug = DebugOptions::new();
        on_every_form!($work:
            Pool::new(),
            SyncPool::new(),
            FixedPool::<blockpool::Local>::with_options(fixed).unwrap(),
            FixedPool::<Locked>::with_options(fixed).unwrap(),
            FixedPool::<LockFree>::with_options(fixed).unwrap(),
            RcPool::new(),
            ArcPool::new(),
            RcPool::from(DebugPool::new()),
            DebugPool::new(),
            DebugSyncPool::with_options(PoolOptions::new(), debug.sample_one_in(3)),
            DebugFixedPool::<LockFree>::with_options(fixed, debug).unwrap()
        );
        // Other tests use the process-wide heap too, so its totals say nothing here.
        $work(blockpool::PoolAlloc::new());
        let debug_alloc = DebugAlloc::new();
        $work(&debug_alloc);
        debug_alloc.check_leaks().unwrap();
    };
    ($work:ident: $($pool:expr),*) => {$(
        let pool = $pool;
        $work(&pool);
        let stats = pool.stats();
        assert!(stats.chunks > 0, "{pool:?} was not used");
        assert_eq!((stats.live_blocks, stats.forwarded_bytes, stats.rejected_frees), (0, 0, 0));
        $work(pool);
    )*};
}

macro_rules! vectors_and_boxes {
    ($test:ident, $api:ident) => {
        #[test]
        fn $test() {
            use $api::{alloc::Allocator, boxed::Box, vec::Vec};

            fn work(pool: impl Allocator) {
                let mut boxes = Vec::new_in(&pool);
                boxes.extend((0..500u32).map(|n| Box::new_in(n, &pool)));
                boxes.retain(|n| **n % 7 == 0);
                boxes.shrink_to_fit();
                assert!(boxes.into_iter().map(|n| *n).eq((0..500).step_by(7)));

                let mut numbers = Vec::new_in(pool);
                (0..300_000u32).for_each(|n| numbers.push(n));
                assert!(numbers.iter().copied().eq(0..300_000));
                numbers.truncate(3);
                assert_eq!(*numbers.into_boxed_slice(), [0, 1, 2]);
            }
            on_every_form!(work);
        }
    };
}

vectors_and_boxes!(allocator_api2_02_collections, allocator_api2_02);
#[cfg(feature = "allocator-api2-03")]
vectors_and_boxes!(allocator_api2_03_collections, allocator_api2_03);
vectors_and_boxes!(allocator_api2_04_collections, allocator_api2);
#[cfg(feature = "nightly")]
vectors_and_boxes!(std_collections, std);

/// It uses the spare length that it is given, and frees with a size in between.
#[test]
fn hashbrown_maps() {
    fn work(pool: impl allocator_api2_02::alloc::Allocator) {
        let mut small = hashbrown::HashSet::new_in(&pool);
        small.extend(0..=u8::MAX);
        assert_eq!(small.len(), 256);
        drop(small);

        let mut map = hashbrown::HashMap::new_in(pool);
        (0..5000u32).for_each(|n| assert_eq!(map.insert(n, [n; 3]), None));
        for len in [5000, 700, 30, 3, 0] {
            map.retain(|&n, _| n < len);
            map.shrink_to_fit();
            assert!(map.len() == len as usize && (0..len).all(|n| map[&n] == [n; 3]));
        }
    }
    on_every_form!(work);
}
