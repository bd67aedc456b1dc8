//! Exact records: leaks, other threads, and programs that do nothing wrong.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;

use allocator_api2::alloc::Allocator;
use allocator_api2::boxed::Box as BoxIn;
use blockpool::{
    DebugAlloc, DebugFixedPool, DebugOptions, DebugPool, DebugSyncPool, FixedOptions, LockFree,
    MisuseKind, PoolAlloc,
};
use hashbrown::HashMap;

use crate::forms::Call::Deallocate;
use crate::forms::{Form, Mode, OVERSIZED, RECORDING, kinds, reports};
use crate::support::{Random, layout};

#[test]
fn live_blocks_are_listed_on_demand_and_at_drop() {
    for form in Form::of(Mode::Debugging) {
        let subject = form.recording(layout(64, 8));
        assert!(subject.check_leaks().is_ok());
        let layouts = [layout(1, 1), layout(64, 8), layout(100, 4096), layout(OVERSIZED, 8)];
        let mut live = layouts.map(|own| (subject.take(Deallocate, own).addr(), Some(own)));
        live.sort_by_key(|&(address, _)| address);
        // SAFETY: the block is live.
        unsafe { subject.give(Deallocate, subject.take(Deallocate, layouts[1]), layouts[1]) };

        let listed = subject.check_leaks().unwrap_err().to_vec();
        drop(subject);
        for mut leaks in [listed, reports()] {
            leaks.sort_by_key(|leak| leak.address);
            assert!(leaks.iter().all(|leak| leak.kind == MisuseKind::Leak));
            assert!(leaks.iter().map(|leak| (leak.address, leak.expected)).eq(live), "{form:?}");
        }
    }
}

#[test]
fn a_double_free_is_caught_whichever_threads_make_it() {
    let (pool, own) = (DebugAlloc::with_options(RECORDING), layout(40, 8));
    let elsewhere = |work: &(dyn Fn() -> usize + Sync)| {
        thread::scope(|scope| scope.spawn(work).join().unwrap())
    };
    // More threads than there are books.
    for _ in 0..10 {
        // SAFETY: the size is not zero.
        let address = elsewhere(&|| unsafe { pool.alloc(own) }.expose_provenance());
        // SAFETY: the first free is of a live block, and the second is rejected.
        let free = || unsafe { pool.dealloc(std::ptr::with_exposed_provenance_mut(address), own) };
        let reported = elsewhere(&|| {
            free();
            kinds().len()
        });
        free();
        assert_eq!((reported, kinds()), (0, vec![MisuseKind::DoubleFree]));
    }
}

#[test]
fn the_debugging_heap_takes_the_system_s_blocks_but_not_the_plain_heap_s() {
    let (pool, own) = (DebugAlloc::with_options(RECORDING), layout(40, 8));
    // SAFETY: each block is live when it is used, and the plain heap's is rejected.
    unsafe {
        pool.dealloc(System.alloc(own), own);
        let moved = pool.realloc(System.alloc_zeroed(own), own, 400);
        assert_eq!((moved.add(39).read(), pool.check_leaks().unwrap_err().len()), (0, 1));
        pool.dealloc(moved, layout(400, 8));
        assert_eq!(kinds(), []);

        let plain = PoolAlloc::new().alloc(own);
        pool.dealloc(plain, own);
        assert_eq!(kinds(), [MisuseKind::WrongPool]);
        PoolAlloc::new().dealloc(plain, own);
    }
}

#[test]
fn hashbrown_raises_no_alarm() {
    fn churn(pool: impl allocator_api2_02::alloc::Allocator + Copy) {
        let mut map = HashMap::new_in(pool);
        for round in 0..3 {
            map.extend((0..70_000 >> (5 * round)).map(|key: u64| (key, key as u8)));
            map.retain(|key, _| key % 50 == 0);
            map.shrink_to_fit();
            assert_eq!(map.clone().len(), 1400);
        }
    }
    for options in [RECORDING, RECORDING.sample_one_in(2)] {
        let fixed = FixedOptions::new(layout(256, 16), 4);
        churn(&DebugAlloc::with_options(options));
        churn(&DebugPool::with_options(Default::default(), options));
        churn(&DebugSyncPool::with_options(Default::default(), options));
        churn(&DebugFixedPool::<LockFree>::with_options(fixed, options).unwrap());
        assert_eq!(kinds(), []);
    }
}

#[test]
fn a_debugging_pool_over_another_raises_no_alarm() {
    let rates = [1, 2];
    for (below, above) in rates.into_iter().flat_map(|below| rates.map(|above| (below, above))) {
        let backing = DebugAlloc::with_options(RECORDING.sample_one_in(below));
        let options = RECORDING.sample_one_in(above);
        let pool = DebugPool::with_options_in(Default::default(), options, &backing);
        // A thread of its own, so that no earlier rate has a say in which blocks are sampled.
        thread::scope(|scope| {
            scope.spawn(move || {
                for own in [layout(24, 8), layout(24, 8192)].repeat(100) {
                    // SAFETY: the block is live.
                    unsafe { pool.deallocate(pool.allocate(own).unwrap().cast(), own) };
                }
                drop(pool);
                assert_eq!(kinds(), [], "one in {above} over one in {below}");
            });
        });
        assert!(backing.check_leaks().is_ok());
    }
}

#[test]
fn checks_beside_running_threads_find_only_the_damage_that_is_there() {
    let pool = DebugSyncPool::with_options(Default::default(), DebugOptions::new().quarantine(999));
    let damaged = pool.allocate(Layout::new::<u8>()).unwrap().cast::<u8>();
    // SAFETY: the byte is a fencepost's.
    let intact = unsafe { damaged.add(1).replace(0) };
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        let workers = [0, 1, 2].map(|seed| {
            let pool = &pool;
            scope.spawn(move || {
                let mut random = Random::new(seed);
                let mut vectors = [(); 16].map(|()| allocator_api2::vec::Vec::new_in(pool));
                for _ in 0..10_000 {
                    let vector = &mut vectors[random.below(16)];
                    vector.resize(random.below(300), seed as u8);
                    vector.shrink_to_fit();
                    drop(BoxIn::new_in(seed, pool));
                }
            })
        });
        scope.spawn(|| {
            while !done.load(Relaxed) {
                assert_eq!(pool.check_fenceposts().unwrap_err().len(), 1);
                pool.check_free_space().unwrap();
                pool.trim();
                thread::yield_now();
            }
        });
        let outcomes = workers.map(|worker| worker.join());
        done.store(true, Relaxed);
        assert!(outcomes.iter().all(Result::is_ok));
    });
    // SAFETY: the fencepost is put right, and the block is live.
    unsafe {
        damaged.add(1).write(intact);
        pool.deallocate(damaged, Layout::new::<u8>());
    }
    pool.check_leaks().unwrap();
}

#[test]
fn a_shared_fixed_pool_is_not_exhausted_while_it_has_a_free_block() {
    const THREADS: usize = 4;
    let options = FixedOptions::new(Layout::new::<u64>(), THREADS);
    let pool = DebugFixedPool::<LockFree>::with_options(options, DebugOptions::new()).unwrap();
    thread::scope(|scope| {
        for _ in 0..THREADS {
            scope.spawn(|| (0..20_000u64).for_each(|n| drop(BoxIn::try_new_in(n, &pool).unwrap())));
        }
    });
}

#[test]
fn a_refused_request_fails_even_if_frees_keep_coming() {
    const ENDLESS: usize = 10_000;
    static POOL: DebugSyncPool<&Busy> = DebugSyncPool::new_in(&Busy);
    static REFUSALS: AtomicUsize = AtomicUsize::new(0);

    /// Refuses what is oversized, and frees a block meanwhile as another thread might.
    struct Busy;

    // SAFETY: it forwards to the system allocator, or fails.
    unsafe impl GlobalAlloc for Busy {
        unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
            if layout.size() < OVERSIZED {
                // SAFETY: passed on to the caller.
                return unsafe { System.alloc(layout) };
            }
            if REFUSALS.fetch_add(1, Relaxed) < ENDLESS {
                drop(BoxIn::new_in(0u64, &POOL));
            }
            std::ptr::null_mut()
        }

        unsafe fn dealloc(&self, ptr: *mut u8, layout: Layout) {
            // SAFETY: passed on to the caller.
            unsafe { System.dealloc(ptr, layout) };
        }
    }

    assert!(POOL.allocate(layout(OVERSIZED, 8)).is_err());
    assert!(REFUSALS.load(Relaxed) < ENDLESS);
}

#[test]
fn a_debugging_fixed_pool_forwards_what_the_plain_one_does() {
    let block = layout(64, 64);
    let pool = DebugFixedPool::new(block, 1).unwrap();
    for own in (1..200).flat_map(|size| [1, 16, 64, 128].map(|align| layout(size, align))) {
        let start = pool.allocate(own).unwrap().cast();
        assert_eq!(pool.owns(start.as_ptr()), own.size() <= 64 && own.align() <= 64, "{own:?}");
        // SAFETY: the block is live.
        unsafe { pool.deallocate(start, own) };
    }
}
