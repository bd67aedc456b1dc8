//! The same valid operations on a plain pool and on its debugging and sampled forms.
//!
//! The debugging form must report nothing but stale frees, and may refuse a request only for the room that
//! its fenceposts take: never because of the freed blocks that it is watching. `PROPTEST_CASES`
//! makes the run longer.

use std::alloc::Layout;
use std::ptr::NonNull;

use allocator_api2::alloc::Allocator;
use blockpool::{
    DebugAlloc, DebugFixedPool, DebugOptions, DebugPool, DebugSyncPool, Exhausted, FixedOptions,
    FixedPool, Inspect, Local, LockFree, Locked, OnMisuse, Pool, PoolAlloc, PoolOptions, Stats,
    SyncPool, Threading,
};
use proptest::prelude::*;
use proptest::test_runner::{RngSeed, TestRunner};

use crate::support::spy::Spy;
use crate::support::{child, layout};

const FULL: DebugOptions = DebugOptions::new().on_misuse(OnMisuse::Count);
/// Each with whether it samples.
const CHECKS: [(DebugOptions, bool); 3] =
    [(FULL, false), (FULL.quarantine(0), false), (FULL.sample_one_in(3), true)];

#[derive(Clone, Copy, Debug)]
enum Op {
    Allocate(Layout),
    Resize(usize, Layout),
    Free(usize),
    Store(usize),
    FreeAll,
    Trim,
    Reset,
}

fn for_sequences(test: impl Fn(&[Op])) {
    let size = prop_oneof![8 => 1..130usize, 4 => 1..6000usize, 2 => 1..300_000usize, 1 => 1..3_000_000usize];
    let shift = prop_oneof![6 => 0..4u32, 1 => 4..14u32];
    let any_layout = (size, shift).prop_map(|(size, shift)| layout(size, 1 << shift)).boxed();
    let op = prop_oneof![
        40 => any_layout.clone().prop_map(Op::Allocate),
        20 => (0..1000usize, any_layout).prop_map(|(pick, new)| Op::Resize(pick, new)),
        25 => (0..1000usize).prop_map(Op::Free),
        2 => Just(Op::FreeAll),
        5 => (1..3000usize).prop_map(Op::Store),
        2 => Just(Op::Trim),
        2 => Just(Op::Reset),
    ];
    let mut runner = TestRunner::new(ProptestConfig {
        cases: std::env::var("PROPTEST_CASES").map_or(16, |cases| cases.parse().unwrap()),
        rng_seed: RngSeed::Fixed(0),
        failure_persistence: None,
        ..ProptestConfig::default()
    });
    let outcome = runner.run(&prop::collection::vec(op, 0..200), |ops| {
        test(ops.as_slice());
        Ok(())
    });
    outcome.unwrap_or_else(|error| panic!("{error}"));
}

trait Subject: Allocator + Inspect {
    /// False if the allocator has no `reset`.
    fn try_reset(&mut self) -> bool {
        false
    }

    /// Copies the bytes into the pool, if it has the method and the room.
    fn try_store(&self, _bytes: &[u8]) -> Option<Result<NonNull<u8>, Exhausted>> {
        None
    }

    fn stats_after_trim(&mut self) -> Stats;
}

macro_rules! subjects {
    ($([$($generics:tt)*] $type:ty $(, $reset:ident $(, $store:ident)?)?;)*) => {$(
        impl<$($generics)*> Subject for $type {
            $(fn try_reset(&mut self) -> bool {
                self.$reset();
                true
            }

            $(fn try_store(&self, bytes: &[u8]) -> Option<Result<NonNull<u8>, Exhausted>> {
                Some(self.$store(bytes).map(|copy| NonNull::from(copy).cast()))
            })?)?

            fn stats_after_trim(&mut self) -> Stats {
                self.trim();
                Inspect::stats(self)
            }
        }
    )*};
}

subjects! {
    [] PoolAlloc;
    [] DebugAlloc;
    [] Pool<&Spy>, reset, try_alloc_slice;
    [] SyncPool<&Spy>, reset, try_alloc_slice;
    [] DebugPool<&Spy>, reset, try_alloc_slice;
    [] DebugSyncPool<&Spy>, reset, try_alloc_slice;
    [P: Threading] FixedPool<P, &Spy>, reset;
    [P: Threading] DebugFixedPool<P, &Spy>, reset;
}

/// Invariant: the block is live, and its first and last bytes are `mark`.
#[derive(Clone, Copy)]
struct Live {
    start: NonNull<u8>,
    layout: Layout,
    mark: u8,
}

impl Live {
    fn verify(&self) {
        // SAFETY: the struct's invariant.
        let ends = [0, self.layout.size() - 1].map(|at| unsafe { self.start.add(at).read() });
        assert_eq!(ends, [self.mark; 2]);
    }

    fn free(self, pool: &dyn Subject) {
        self.verify();
        // SAFETY: the struct's invariant.
        unsafe { pool.deallocate(self.start, self.layout) };
    }
}

fn request(pool: &dyn Subject, old: Option<Live>, new: Layout, mark: u8) -> Option<Live> {
    // SAFETY: the old block is live, and the new one is as long as its layout.
    unsafe {
        let memory = match old {
            None => pool.allocate(new),
            Some(old) if new.size() < old.layout.size() => pool.shrink(old.start, old.layout, new),
            Some(old) => pool.grow(old.start, old.layout, new),
        };
        let start = memory.ok()?.cast::<u8>();
        assert!(start.addr().get().is_multiple_of(new.align()));
        assert!(old.is_none_or(|old| start.read() == old.mark));
        start.write(mark);
        start.add(new.size() - 1).write(mark);
        Some(Live { start, layout: new, mark })
    }
}

/// Runs the operations, and returns the steps that were refused. Each must be excused by what the
/// pool holds after a trim, which is only what its live blocks need.
fn run(
    (pool, samples): (&mut dyn Subject, bool),
    ops: &[Op],
    is_excused: &dyn Fn(Layout, &Stats) -> bool,
) -> Vec<usize> {
    let (mut live, mut refused) = (Vec::<Live>::new(), Vec::new());
    let (mut values, mut stale_frees) = (Vec::<Live>::new(), 0);
    for (step, &op) in ops.iter().enumerate() {
        let pooled = live.iter().chain(&values).filter(|block| pool.owns(block.start.as_ptr()));
        let stats = pool.stats();
        assert_eq!((stats.live_blocks, stats.rejected_frees), (pooled.count(), stale_frees));
        values.iter().for_each(Live::verify);
        let (old, new) = match op {
            Op::Allocate(new) => (None, new),
            Op::Resize(..) | Op::Free(_) if live.is_empty() => continue,
            Op::Resize(pick, new) => (Some(live.swap_remove(pick % live.len())), new),
            Op::Free(pick) => {
                live.swap_remove(pick % live.len()).free(pool);
                continue;
            }
            Op::Store(size) => {
                let (layout, mark) = (layout(size, 1), step as u8);
                match pool.try_store(&vec![mark; size]) {
                    Some(Ok(start)) => values.push(Live { start, layout, mark }),
                    Some(Err(Exhausted)) => assert!(is_excused(layout, &pool.stats_after_trim())),
                    None => {}
                }
                continue;
            }
            Op::Trim => {
                pool.stats_after_trim();
                continue;
            }
            Op::Reset if pool.try_reset() => {
                for stale in live.drain(..).chain(values.drain(..)) {
                    // A sampled pool knows only some of its blocks.
                    if !samples && pool.owns(stale.start.as_ptr()) {
                        // SAFETY: a pointer to pool memory that holds no block is always rejected.
                        unsafe { pool.deallocate(stale.start, stale.layout) };
                        stale_frees += 1;
                    }
                }
                continue;
            }
            Op::Reset | Op::FreeAll => {
                live.drain(..).for_each(|block| block.free(pool));
                continue;
            }
        };
        let block = request(pool, old, new, step as u8);
        if block.is_none() {
            let stats = pool.stats_after_trim();
            assert!(is_excused(new, &stats), "step {step}: {new:?} refused by\n{stats}");
            refused.push(step);
        }
        live.extend(block.or(old));
    }
    pool.check_fenceposts().and(pool.check_free_space()).unwrap();
    live.into_iter().for_each(|block| block.free(pool));
    assert!(values.is_empty() || ((samples || pool.check_leaks().is_err()) && pool.try_reset()));
    pool.check_leaks().unwrap();
    assert_eq!(pool.stats().rejected_frees, stale_frees);
    refused
}

#[test]
fn the_heap_s_forms_refuse_and_report_nothing() {
    child::isolated(|| {
        for_sequences(|ops| {
            run((&mut PoolAlloc::new(), false), ops, &|_, _| false);
            for (checks, samples) in CHECKS {
                run((&mut DebugAlloc::with_options(checks), samples), ops, &|_, _| false);
            }
        });
    });
}

#[test]
fn a_classed_pool_s_forms_refuse_only_what_their_limit_has_no_room_for() {
    for_sequences(|ops| {
        for limit in [20_000, 1 << 20, 6 << 20, usize::MAX] {
            // A request may need a new chunk: its size rounded up to a class, and then a header.
            let lacks_room = |size: usize, stats: &Stats| {
                let held = stats.reserved_bytes + stats.forwarded_bytes;
                let slice = (limit / 128).clamp(256, 4096);
                let chunk = (size + size / 4 + slice) * if slice < 4096 { 3 } else { 2 } / 2;
                chunk + chunk / 16 + 2 * slice > limit - held
            };
            let plain = |new: Layout, stats: &Stats| lacks_room(new.pad_to_align().size(), stats);
            let fenced = |new: Layout, stats: &Stats| {
                let (align, fenceposts) = (new.align().max(16), new.align().max(16) + 16);
                lacks_room((new.size() + fenceposts).next_multiple_of(align), stats)
            };
            let (options, spy) = (PoolOptions::new().limit(limit), &Spy::default());
            run((&mut Pool::with_options_in(options, spy), false), ops, &plain);
            run((&mut SyncPool::with_options_in(options, spy), false), ops, &plain);
            // The two have the same classes only for multiples of 16.
            let even = |new: Layout| layout(new.size().next_multiple_of(16), new.align());
            let even = Vec::from_iter(ops.iter().map(|&op| match op {
                Op::Allocate(new) => Op::Allocate(even(new)),
                Op::Resize(pick, new) => Op::Resize(pick, even(new)),
                Op::Store(size) => Op::Store(size.next_multiple_of(16)),
                other => other,
            }));
            assert_eq!(
                run((&mut Pool::with_options_in(options, spy), false), &even, &plain),
                run((&mut SyncPool::with_options_in(options, spy), false), &even, &plain),
            );
            for (checks, samples) in CHECKS {
                run((&mut DebugPool::with_options_in(options, checks, spy), samples), ops, &fenced);
                run(
                    (&mut DebugSyncPool::with_options_in(options, checks, spy), samples),
                    ops,
                    &fenced,
                );
            }
        }
    });
}

/// Its bound is a count, which fenceposts take nothing from.
#[test]
fn a_fixed_pool_s_forms_refuse_only_when_every_block_is_live() {
    fn compare<P: Threading>(ops: &[Op], block: Layout) {
        let (options, spy) = (FixedOptions::new(block, 8), &Spy::default());
        let is_full = |new: Layout, stats: &Stats| {
            new.size() <= block.size() && new.align() <= block.align() && stats.live_blocks == 8
        };
        run((&mut FixedPool::<P, _>::lazy_in(options, spy), false), ops, &is_full);
        for (checks, samples) in CHECKS {
            run(
                (&mut DebugFixedPool::<P, _>::lazy_in(options, checks, spy), samples),
                ops,
                &is_full,
            );
        }
    }
    for_sequences(|ops| {
        compare::<Local>(ops, layout(64, 64));
        compare::<Locked>(ops, layout(100, 8));
        compare::<LockFree>(ops, layout(3000, 2));
    });
}
