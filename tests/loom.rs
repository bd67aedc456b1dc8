//! Models of the real lock-free `FixedPool`, in every order that loom can find. Run by `.ci/loom`.
//!
//! Here the pool has two stripes and not four, and threads start on them in turn and not all on the
//! first. That hides nothing but which stripe a thread prefers, and how long the walk over them is.

#![cfg(blockpool_loom)]

use std::alloc::Layout;
use std::ptr::NonNull;
use std::sync::{Arc, Mutex};

use blockpool::{FixedOptions, FixedPool, LockFree};
use loom::cell::UnsafeCell;
use loom::thread::{self, JoinHandle};

/// A pool, and a record of its blocks. Loom cannot see std's mutex, so the record orders nothing.
struct Model {
    pool: FixedPool<LockFree>,
    seen: Mutex<Vec<Seen>>,
}

struct Seen {
    address: usize,
    live: bool,
    /// Stands in for the block's bytes: loom fails if two owners' writes are not ordered.
    contents: Arc<UnsafeCell<()>>,
}

impl Model {
    fn new(count: usize, grows: bool) -> Arc<Self> {
        let fixed = FixedOptions::new(Layout::new::<u64>(), count);
        let options = if grows { fixed.growth_factor(2).unwrap() } else { fixed };
        Self::over(FixedPool::with_options(options).unwrap())
    }

    fn over(mut pool: FixedPool<LockFree>) -> Arc<Self> {
        // Loom must see each atomic made before the threads start, and this touches them all.
        pool.reset();
        Arc::new(Self { pool, seen: Mutex::default() })
    }

    fn write(&self, block: NonNull<u8>, live: bool) {
        let address = block.addr().get();
        let mut seen = self.seen.lock().unwrap();
        if seen.iter().all(|seen| seen.address != address) {
            seen.push(Seen { address, live: false, contents: Arc::new(UnsafeCell::new(())) });
        }
        let entry = seen.iter_mut().find(|seen| seen.address == address).unwrap();
        let (was_live, contents) =
            (std::mem::replace(&mut entry.live, live), entry.contents.clone());
        drop(seen);
        assert_ne!(was_live, live, "a block has two owners");
        contents.with_mut(|_| ());
    }

    fn take(&self) -> Option<NonNull<u8>> {
        self.pool.allocate_block().ok().inspect(|&block| self.write(block, true))
    }

    fn give(&self, block: NonNull<u8>) {
        self.write(block, false);
        // SAFETY: `write` has checked that the block was live.
        assert_eq!(unsafe { self.pool.free_block(block.as_ptr()) }, Ok(()));
    }

    fn spawn(self: &Arc<Self>, work: impl FnOnce(&Self) + 'static) -> JoinHandle<()> {
        let model = self.clone();
        thread::spawn(move || work(&model))
    }

    /// Every block that is not live can be taken once, without growth.
    fn assert_none_is_lost(&self) {
        let live = self.seen.lock().unwrap().iter().filter(|seen| seen.live).count();
        let capacity = self.pool.capacity();
        assert_eq!(self.pool.stats().live_blocks, live);
        assert!((live..capacity).all(|_| self.take().is_some()));
        assert_eq!(self.pool.capacity(), capacity);
    }
}

fn check(model: fn()) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(3);
    builder.check(model);
}

#[test]
fn a_stale_pop_fails_when_its_block_is_on_top_again() {
    check(|| {
        let model = Model::new(3, false);
        [(); 3].map(|()| model.take().unwrap()).into_iter().for_each(|block| model.give(block));
        let stale = model.spawn(|model| assert!(model.take().is_some()));
        let top = model.take().unwrap();
        model.take().unwrap();
        model.give(top);
        stale.join().unwrap();
        model.assert_none_is_lost();
    });
}

#[test]
fn a_block_carries_its_last_owners_writes() {
    check(|| {
        let model = Model::new(1, false);
        let cycle = |model: &Model| model.take().into_iter().for_each(|block| model.give(block));
        let other = model.spawn(cycle);
        cycle(&model);
        cycle(&model);
        other.join().unwrap();
        model.assert_none_is_lost();
    });
}

#[test]
fn racing_frees_and_a_pop_lose_no_block() {
    check(|| {
        let model = Model::new(3, false);
        let [first, second, third] = [(); 3].map(|()| model.take().unwrap());
        model.give(first);
        let freers = [second, third].map(|block| model.spawn(move |model| model.give(block)));
        model.take().unwrap();
        freers.into_iter().for_each(|freer| freer.join().unwrap());
        model.assert_none_is_lost();
    });
}

#[test]
fn frees_walk_the_chunks_while_one_is_published() {
    check(|| {
        let model = Model::new(1, true);
        let old = model.take().unwrap();
        // The freer is the one spawned: the other way round, loom never lets it see the new chunk.
        let freer = model.spawn(move |model| {
            model.give(old);
            model.take().unwrap();
        });
        model.give(model.take().unwrap());
        freer.join().unwrap();
        model.assert_none_is_lost();
    });
}

#[test]
fn racing_growers_share_one_new_chunk() {
    check(|| {
        let model = Model::new(2, true);
        assert!(model.take().is_some() && model.take().is_some());
        let grower = model.spawn(|model| model.give(model.take().unwrap()));
        model.give(model.take().unwrap());
        grower.join().unwrap();
        assert_eq!(model.pool.capacity(), 4);
        model.assert_none_is_lost();
    });
}

#[test]
fn racing_first_requests_share_the_first_chunk() {
    check(|| {
        let model = Model::over(FixedPool::lazy(FixedOptions::of::<u64>(2)));
        let cycle = |model: &Model| {
            model.give(model.take().unwrap());
            model.take().unwrap();
        };
        let other = model.spawn(cycle);
        cycle(&model);
        other.join().unwrap();
        assert_eq!(model.pool.capacity(), 2);
        model.assert_none_is_lost();
    });
}

/// The other thread frees a block before it takes one, so at every moment one is free. In some
/// orders, that one is never on the stripe that is being looked at, through the two rounds of
/// each of the two attempts that `allocate_block` makes.
#[test]
fn a_pool_is_not_exhausted_while_its_free_block_changes_stripes() {
    check(|| {
        let model = Model::new(2, false);
        let [free, mut held] = [(); 2].map(|()| model.take().unwrap());
        LockFree::use_stripe(1);
        model.give(free);
        let mover = model.spawn(move |model| {
            for stripe in [0, 1].repeat(4) {
                LockFree::use_stripe(stripe);
                model.give(held);
                LockFree::use_stripe(1 - stripe);
                held = model.take().unwrap();
                thread::yield_now();
            }
        });
        LockFree::use_stripe(0);
        LockFree::look_slowly();
        assert!(model.take().is_some(), "exhausted while a block was free");
        mover.join().unwrap();
        assert!(model.take().is_none());
    });
}

#[test]
fn a_thread_takes_a_later_chunk_s_block_from_another_stripe() {
    check(|| {
        let model = Model::new(1, true);
        model.take().unwrap();
        let other = model.spawn(|model| model.give(model.take().unwrap()));
        model.take().unwrap();
        other.join().unwrap();
        model.assert_none_is_lost();
    });
}
