//! Profiles the same work with and without a pool, and prints what the heap saw of each.
//!
//! It writes `dhat-plain.json` and `dhat-pooled.json`, for dhat's viewer.

use allocator_api2::alloc::{Allocator, Global as Heap};
use allocator_api2::boxed::Box;
use allocator_api2::vec::Vec;
use blockpool::{Pool, backing};
use dhat::{HeapStats, Profiler};

#[global_allocator]
static GLOBAL: dhat::Alloc = dhat::Alloc;

struct Node<A: Allocator> {
    children: Option<[Box<Node<A>, A>; 2]>,
}

impl<A: Allocator + Copy> Node<A> {
    fn tree(depth: u32, allocator: A) -> Box<Self, A> {
        let children = (depth > 0).then(|| [(); 2].map(|()| Self::tree(depth - 1, allocator)));
        Box::new_in(Self { children }, allocator)
    }

    fn count(&self) -> usize {
        1 + self.children.iter().flatten().map(|child| child.count()).sum::<usize>()
    }
}

/// Builds and drops one forest after another, and returns how many nodes they had.
fn work(allocator: impl Allocator + Copy) -> usize {
    let forest = |_| {
        let mut trees = Vec::new_in(allocator);
        trees.extend((0..256).map(|_| Node::tree(4, allocator)));
        trees.iter().map(|tree| tree.count()).sum::<usize>()
    };
    (0..5).map(forest).sum()
}

fn profile(file: &str, work: impl FnOnce() -> usize) -> (usize, HeapStats) {
    let _profiler = Profiler::builder().file_name(file).build();
    (work(), HeapStats::get())
}

fn main() {
    // By reference, like the pool, so that a box is the same size in both runs.
    let heap = &Heap;
    let (nodes, plain) = profile("dhat-plain.json", || work(heap));
    // `Pool::new()` would take its chunks from `System`, behind dhat's back, and show a false zero.
    let (pooled_nodes, pooled) =
        profile("dhat-pooled.json", || work(&Pool::new_in(backing::Global)));
    assert_eq!(nodes, pooled_nodes);

    println!("\n{:<16}{:>12}{:>12}", format!("{nodes} nodes"), "plain", "pooled");
    for (label, plain, pooled) in [
        ("blocks", plain.total_blocks, pooled.total_blocks),
        ("bytes", plain.total_bytes, pooled.total_bytes),
        ("peak bytes", plain.max_bytes as u64, pooled.max_bytes as u64),
    ] {
        println!("{label:<16}{plain:>12}{pooled:>12}");
    }
}
