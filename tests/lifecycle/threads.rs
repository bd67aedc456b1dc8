//! Blocks that move between threads.

use std::alloc::GlobalAlloc;
use std::mem::MaybeUninit;
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};
use std::sync::{Arc, Barrier, Mutex, mpsc};
use std::thread;

use blockpool::__testing::{LARGEST_POOLED, Request, processors, refuse_requests};
use blockpool::SyncPool;
use blockpool::backing::Buffer;

use crate::block::{Block, any_size, churn};
use crate::probe::{assert_all_returned, held_bytes};
use crate::support::child::{isolated, isolated_case};
use crate::support::threads::{eventually, on_threads};
use crate::support::{Random, layout};
use crate::{HEAP, KIB, MIB};

#[test]
fn blocks_change_hands_while_others_trim_and_count() {
    isolated(|| {
        let exchange: Vec<Mutex<Vec<Block>>> = (0..32).map(|_| Mutex::default()).collect();
        // More threads than shards, and a second generation that inherits their caches.
        for generation in 0..2 {
            on_threads(20, |n| {
                let mut random = Random::new((generation * 100 + n) as u64);
                for _ in 0..40 {
                    let size = any_size(&mut random);
                    let mut batch = Block::many(1 + random.below(MIB / size).min(400), size);
                    let slot = &exchange[random.below(exchange.len())];
                    std::mem::swap(&mut batch, &mut slot.lock().unwrap());
                    while !batch.is_empty() {
                        batch.swap_remove(random.below(batch.len()));
                    }
                    match random.below(8) {
                        0 => _ = HEAP.trim(),
                        1 => assert!(held_bytes() < 512 * MIB),
                        2 => HEAP.set_huge_pages(n % 2 == 0),
                        _ => churn(&HEAP, &mut random),
                    }
                }
            });
            let live: usize = exchange.iter().map(|slot| slot.lock().unwrap().len()).sum();
            assert_eq!(HEAP.stats().live_blocks, live);
        }
        drop(exchange);
        // SAFETY: the threads have been joined.
        unsafe { assert_all_returned() };
    });
}

#[test]
fn stats_are_exact_after_frees_elsewhere_and_after_exits() {
    isolated(|| {
        let live = || (HEAP.stats().live_blocks, HEAP.stats().live_bytes);
        let mut batches = on_threads(4, |_| Block::many(5000, 64));
        assert_eq!(live(), (20_000, 20_000 * 64));

        let (batch, step) = (batches.pop(), Barrier::new(2));
        let while_cached = thread::scope(|scope| {
            let freer = scope.spawn(|| {
                drop(batch);
                step.wait();
                step.wait();
            });
            step.wait();
            let seen = live();
            step.wait();
            freer.join().unwrap();
            seen
        });
        assert_eq!([while_cached, live()], [(15_000, 15_000 * 64); 2]);

        let large = on_threads(2, |_| Block::new(3 * MIB));
        assert_eq!((HEAP.stats().large_blocks, live().1), (2, 15_000 * 64 + 6 * MIB));
        let oversized = layout(LARGEST_POOLED + 1, 1);
        // SAFETY: the size is not zero.
        let forwarded = on_threads(1, |_| AtomicPtr::new(unsafe { HEAP.alloc(oversized) }));
        assert_eq!(
            (HEAP.stats().forwarded_requests, HEAP.stats().forwarded_bytes),
            (1, LARGEST_POOLED + 1)
        );
        // SAFETY: the block is live, and has that layout.
        unsafe { HEAP.dealloc(forwarded[0].load(Relaxed), oversized) };
        drop((large, batches));
        assert_eq!((live(), HEAP.stats().forwarded_bytes), ((0, 0), 0));
        // SAFETY: the threads have been joined.
        unsafe { assert_all_returned() };
    });
}

#[test]
fn racing_on_the_first_refill_keeps_one_chunk_for_each_shard() {
    for process in 0..24 {
        isolated_case(process, || {
            let start = Barrier::new(16);
            let blocks = on_threads(16, |_| {
                start.wait();
                Block::new(48)
            });
            assert_eq!(HEAP.stats().live_blocks, 16);
            assert!(HEAP.stats().chunks <= 4 * processors());
            drop(blocks);
            // SAFETY: the threads have been joined.
            unsafe { assert_all_returned() };
        });
    }
}

#[test]
fn a_consumer_that_only_frees_hoards_nothing() {
    isolated(|| {
        let (sender, receiver) = mpsc::sync_channel(4);
        let consumer = thread::spawn(|| receiver.into_iter().map(|_| held_bytes()).max());
        // 192 MiB pass through, 128 KiB at a time.
        on_threads(3, |n| {
            let size = [256, 2 * KIB, 64 * KIB][n];
            (0..512).for_each(|_| sender.send(Block::many(128 * KIB / size, size)).unwrap());
        });
        drop(sender);
        let peak = consumer.join().unwrap().unwrap();
        assert!(peak < 24 * MIB, "{peak}");
    });
}

#[test]
fn a_sleepers_blocks_are_reused_once_another_frees_them() {
    isolated(|| {
        const COUNT: usize = 32 * MIB / 512;
        let (sender, receiver) = mpsc::channel();
        let (wake, sleep) = mpsc::channel::<()>();
        let sleeper = thread::spawn(move || {
            sender.send(Block::many(COUNT, 512)).unwrap();
            sleep.recv().unwrap_err();
        });
        // The survivors keep every span in use, so it is the free blocks that must be found.
        let blocks = receiver.recv().unwrap();
        let freer = thread::spawn(|| Vec::from_iter(blocks.into_iter().step_by(16)));
        let survivors = freer.join().unwrap();
        let (before, freed) = (held_bytes(), COUNT - survivors.len());
        let _again = on_threads(1, |_| Block::many(freed, 512));
        // The last few blocks may take a huge page.
        assert!(held_bytes() < before + 3 * MIB, "{before} grew to {}", held_bytes());
        drop(wake);
        sleeper.join().unwrap();
    });
}

#[test]
fn threads_earn_room_by_reuse_and_share_one_budget() {
    isolated(|| {
        let sizes = || {
            std::iter::successors(Some(16), |size| Some(size + (size / 8).max(16)))
                .take_while(|&size| size <= 256 * KIB)
        };
        let cycle =
            || sizes().for_each(|size| drop(Block::many((512 * KIB / size).min(100), size)));
        // The first cycle of the pair that is measured may be cut short by the period's emptying.
        let cached_after_reuse = (0..10).map(|_| {
            (0..3).for_each(|_| cycle());
            HEAP.stats().cached_bytes
        });
        assert!(cached_after_reuse.max().unwrap() > 2 * MIB);
        let (threads, step) = (8 * processors().min(8), Barrier::new(8 * processors().min(8)));
        let cached = on_threads(threads, |_| {
            (0..3).for_each(|_| cycle());
            step.wait();
            let cached = HEAP.stats().cached_bytes;
            step.wait();
            cached
        });
        let budget = processors() * 16 * MIB + (threads + 1) * 32 * KIB;
        assert!(cached.iter().all(|&cached| cached <= budget), "{cached:?}");
    });
}

#[test]
fn a_large_cache_makes_way_before_the_heap_grows() {
    isolated(|| {
        eventually(|| {
            (0..3).for_each(|_| drop(Block::many(100, 64 * KIB)));
            HEAP.stats().cached_bytes > 6 * MIB
        });
        let before = held_bytes();
        let _of_another_size = Block::many(100, 32 * KIB);
        assert!(held_bytes() < before + MIB, "{before} grew to {}", held_bytes());
    });
}

#[test]
fn frees_alone_earn_little_room() {
    isolated(|| {
        let blocks = on_threads(1, |_| [1, 2, 8].map(|kib| Block::many(1000, kib * KIB)));
        HEAP.trim();
        let cached_after = |block| {
            drop(block);
            HEAP.stats().cached_bytes
        };
        let most = blocks.into_iter().flatten().flatten().map(cached_after).max().unwrap();
        assert!((2 * KIB..=100 * KIB).contains(&most), "{most}");
    });
}

#[test]
fn caches_are_taken_back_while_their_threads_use_them() {
    isolated(|| {
        let is_done = std::sync::atomic::AtomicBool::new(false);
        on_threads(3, |n| {
            if n == 0 {
                (0..3000).for_each(|_| _ = HEAP.trim());
                return is_done.store(true, Relaxed);
            }
            let (mut random, mut blocks) = (Random::new(n as u64), Block::many(64, 48));
            while !is_done.load(Relaxed) {
                let at = random.below(blocks.len() - 8);
                blocks.drain(at..at + random.below(8));
                blocks.resize_with(64, || Block::new(48));
            }
        });
        // SAFETY: the threads have been joined.
        unsafe { assert_all_returned() };
    });
}

#[test]
#[cfg_attr(target_vendor = "apple", ignore = "there is no fence")]
fn without_a_fence_a_sleepers_cache_is_left_alone() {
    isolated(|| {
        let step = Barrier::new(2);
        on_threads(2, |n| {
            if n == 0 {
                drop(Block::many(100, 64));
                step.wait();
                step.wait();
                return drop(Block::many(100, 64));
            }
            step.wait();
            // SAFETY: the closure neither allocates nor panics.
            unsafe { refuse_requests(Some(|request| request == Request::Barrier)) };
            HEAP.trim();
            let kept = HEAP.stats().cached_bytes;
            // SAFETY: this only removes the hook.
            unsafe { refuse_requests(None) };
            HEAP.trim();
            let left = HEAP.stats().cached_bytes;
            step.wait();
            assert!(kept > 0 && left == 0, "{kept}, then {left}");
        });
        // SAFETY: the threads have been joined.
        unsafe { assert_all_returned() };
    });
}

#[test]
fn a_worker_remembers_nothing_of_a_dropped_pool_at_the_same_address() {
    type Shared = Arc<SyncPool<Buffer<'static>>>;
    let memory = Box::into_raw(Box::<[u8]>::new_uninit_slice(MIB));
    let (jobs, inbox) = mpsc::channel::<(Shared, usize)>();
    let (outbox, done) = mpsc::channel();
    let worker = thread::spawn(move || {
        for (pool, size) in inbox {
            let blocks: Vec<_> = (0..300).map(|_| Block::new_in(size, &*pool)).collect();
            assert!(blocks.iter().all(|block| pool.owns(block.as_ptr())));
            assert_eq!(pool.stats().live_blocks, 300);
            drop(blocks);
            drop(pool);
            outbox.send(()).unwrap();
        }
    });
    for size in [64, 64, 200, 64, 1000] {
        // SAFETY: the pool before this one, which was the memory's only user, has been dropped.
        let memory = unsafe { &mut *memory };
        memory.fill(MaybeUninit::new(0xff));
        let pool = Arc::new(SyncPool::new_in(Buffer::new(memory)));
        let own: Vec<_> = (0..300).map(|_| Block::new_in(size, &*pool)).collect();
        drop(own);
        jobs.send((pool.clone(), size)).unwrap();
        done.recv().unwrap();
        assert_eq!((pool.audit(), pool.stats().rejected_frees), (Ok(()), 0));
    }
    drop(jobs);
    worker.join().unwrap();
    // SAFETY: the pointer is a box's, and the last pool is gone.
    drop(unsafe { Box::from_raw(memory) });
}

#[test]
fn caches_change_owners_while_they_are_taken_back() {
    isolated(|| {
        let is_done = std::sync::atomic::AtomicBool::new(false);
        on_threads(2, |n| {
            while n == 0 && !is_done.load(Relaxed) {
                HEAP.trim();
            }
            for _ in 0..500 * n {
                on_threads(1, |_| (0..3).for_each(|_| drop(Block::many(1500, 16))));
            }
            is_done.store(true, Relaxed);
        });
        // SAFETY: the threads have been joined.
        unsafe { assert_all_returned() };
    });
}
