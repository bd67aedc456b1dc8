//! The hot paths of `PoolAlloc`.

use std::alloc::{GlobalAlloc, Layout, System};
use std::hint::black_box;

use blockpool::PoolAlloc;
use mimalloc::MiMalloc;

use crate::blocks::{ALLOCATING, FREEING, Global, bulk, warm_pairs};
use crate::{Contest, Sample, operations, timed, warmed};

fn bytes(size: usize) -> Layout {
    Layout::from_size_align(size, 8).unwrap()
}

/// Replaces blocks among a thousand, in sizes of up to 1 KiB that the compiler cannot know.
fn mixed_sizes(heap: impl GlobalAlloc + 'static) -> Sample {
    Box::new(move || {
        // SAFETY: no size is zero, and each block is freed once, with its layout.
        unsafe {
            let mut live = [(); 1024].map(|()| (heap.alloc(bytes(8)), bytes(8)));
            let replace = |live: &mut [_; 1024], random: usize| {
                let (slot, layout) = (&mut live[random % 1024], bytes(1 + (random >> 10) % 1024));
                let (block, old) = std::mem::replace(slot, (heap.alloc(layout), layout));
                heap.dealloc(block, old);
            };
            let time = warmed(|| timed(|| crate::randoms().for_each(|n| replace(&mut live, n))));
            live.into_iter().for_each(|(block, layout)| heap.dealloc(block, layout));
            time
        }
    })
}

/// Doubles a block from 16 bytes to 4 KiB, over and over.
fn doubling(heap: impl GlobalAlloc + 'static) -> Sample {
    const STEPS: usize = 8;
    Box::new(move || {
        // SAFETY: no size is zero, and the block is passed on with its current layout.
        let grow_one = || unsafe {
            let grow = |block, size: usize| black_box(heap.realloc(block, bytes(size), 2 * size));
            let block = (0..STEPS).map(|step| 16 << step).fold(heap.alloc(bytes(16)), grow);
            heap.dealloc(block, bytes(16 << STEPS));
        };
        warmed(|| timed(|| (0..operations() / STEPS).for_each(|_| grow_one())))
    })
}

pub fn contests() -> Vec<Contest> {
    macro_rules! contest {
        ($name:literal, |$heap:ident| $sample:expr) => {
            contest!($name, $heap, $sample,
                "PoolAlloc" = PoolAlloc::new(), "mimalloc" = MiMalloc, "System" = System)
        };
        ($name:literal, $heap:ident, $sample:expr, $($label:literal = $value:expr),+) => {
            Contest {
                name: concat!("PoolAlloc ", $name).into(),
                contenders: vec![$(($label, { let $heap = || $value; $sample })),+],
                target: None,
            }
        };
    }
    vec![
        contest!("pairs", |heap| warm_pairs(move || Global(heap()))),
        contest!("bulk allocation", |heap| bulk(move || Global(heap()), ALLOCATING)),
        contest!("bulk free", |heap| bulk(move || Global(heap()), FREEING)),
        contest!("mixed sizes", |heap| mixed_sizes(heap())),
        contest!("realloc", |heap| doubling(heap())),
    ]
}
