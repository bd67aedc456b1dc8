//! `FixedPool` against `System`, on 64-byte blocks that the benchmarks themselves never touch.

use std::alloc::{GlobalAlloc, Layout, System};
use std::hint::black_box;
use std::sync::Barrier;
use std::thread;
use std::time::{Duration, Instant};

use blockpool::{FixedOptions, FixedPool, Local, LockFree, Locked, PoolAlloc, Threading};

use crate::{Contest, Sample, operations, timed, warmed};

pub const BLOCK: Layout = Layout::new::<[u64; 8]>();

pub trait Blocks {
    fn take(&self) -> *mut u8;

    /// # Safety
    /// The block came from `take`, and is not used again.
    unsafe fn give(&self, block: *mut u8);
}

impl<P: Threading> Blocks for FixedPool<P> {
    #[inline(always)]
    fn take(&self) -> *mut u8 {
        self.allocate_block().unwrap().as_ptr()
    }

    #[inline(always)]
    unsafe fn give(&self, block: *mut u8) {
        // SAFETY: passed on to the caller.
        unsafe { self.free_block(block) }.unwrap();
    }
}

pub struct Global<A>(pub A);

impl<A: GlobalAlloc> Blocks for Global<A> {
    #[inline(always)]
    fn take(&self) -> *mut u8 {
        // SAFETY: the size is not zero.
        let block = unsafe { self.0.alloc(BLOCK) };
        assert!(!block.is_null());
        block
    }

    #[inline(always)]
    unsafe fn give(&self, block: *mut u8) {
        // SAFETY: passed on to the caller.
        unsafe { self.0.dealloc(block, BLOCK) };
    }
}

pub fn pairs(source: &impl Blocks, count: usize) -> Duration {
    // SAFETY: the block was just taken.
    timed(|| (0..count).for_each(|_| unsafe { source.give(black_box(source.take())) }))
}

/// Fills `blocks` and frees them in the same order, and times one of the two phases.
fn fill_and_free(source: &impl Blocks, blocks: &mut [*mut u8], phase: usize) -> Duration {
    let run = |own: usize, work: &mut dyn FnMut()| {
        if own == phase {
            return timed(work);
        }
        work();
        Duration::ZERO
    };
    let allocating = run(ALLOCATING, &mut || blocks.fill_with(|| source.take()));
    // SAFETY: each block was just taken.
    allocating + run(FREEING, &mut || blocks.iter().for_each(|&b| unsafe { source.give(b) }))
}

pub const ALLOCATING: usize = 0;
pub const FREEING: usize = 1;

pub fn bulk<B: Blocks>(make: impl Fn() -> B + 'static, phase: usize) -> Sample {
    Box::new(move || {
        let (source, mut blocks) = (make(), vec![std::ptr::null_mut(); operations()]);
        warmed(|| fill_and_free(&source, &mut blocks, phase))
    })
}

/// Each round has a new pool, so that the timed one grows too.
fn while_growing() -> Duration {
    let mut blocks = vec![std::ptr::null_mut(); operations()];
    warmed(|| fill_and_free(&growing::<Local>(), &mut blocks, ALLOCATING))
}

/// The threads share the operations, and the time is from the first start to the last finish.
fn shared<B: Blocks + Sync>(make: impl Fn() -> B + 'static, threads: usize) -> Sample {
    Box::new(move || {
        let (source, barrier) = (make(), Barrier::new(threads));
        let work = || {
            barrier.wait();
            let start = Instant::now();
            (start, start + pairs(&source, operations() / threads))
        };
        warmed(|| {
            thread::scope(|scope| {
                let workers: Vec<_> = (0..threads).map(|_| scope.spawn(work)).collect();
                let spans = workers.into_iter().map(|worker| worker.join().unwrap());
                let (start, end) = spans.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1))).unwrap();
                end - start
            })
        })
    })
}

fn fixed() -> FixedPool {
    FixedPool::new(BLOCK, operations()).unwrap()
}

fn growing<P: Threading>() -> FixedPool<P> {
    FixedPool::with_options(FixedOptions::new(BLOCK, 256).growth_factor(2).unwrap()).unwrap()
}

pub fn warm_pairs<B: Blocks>(make: impl Fn() -> B + 'static) -> Sample {
    Box::new(move || {
        let source = make();
        warmed(|| pairs(&source, operations()))
    })
}

pub fn contests() -> Vec<Contest> {
    let system = || Global(System);
    let rows = [
        ("bulk allocation", Some(3.0), bulk(fixed, ALLOCATING), bulk(system, ALLOCATING)),
        ("bulk free", Some(1.2), bulk(fixed, FREEING), bulk(system, FREEING)),
        ("pairs", Some(4.5), warm_pairs(fixed), warm_pairs(system)),
        ("growing from 256", Some(2.0), Box::new(while_growing), bulk(system, ALLOCATING)),
        ("free when grown", None, bulk(growing::<Local>, FREEING), bulk(system, FREEING)),
    ];
    let alone = rows.map(|(name, target, ours, theirs)| Contest {
        name: format!("FixedPool {name}"),
        contenders: vec![("FixedPool", ours), ("System", theirs)],
        target,
    });
    // `System` is first here, so that both policies are compared with it.
    let together = [1, 2, 4].map(|threads| Contest {
        name: format!("shared pairs, {threads} at once"),
        contenders: vec![
            ("System", shared(system, threads)),
            ("FixedPool<Locked>", shared(growing::<Locked>, threads)),
            ("FixedPool<LockFree>", shared(growing::<LockFree>, threads)),
            ("PoolAlloc", shared(|| Global(PoolAlloc::new()), threads)),
        ],
        target: None,
    });
    alone.into_iter().chain(together).collect()
}
