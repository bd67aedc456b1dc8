//! The classic binary-trees program on rayon: one long-lived tree, and many short-lived ones.

use std::hint::black_box;

use rayon::prelude::*;

const MAX_DEPTH: u32 = 18;
const MIN_DEPTH: u32 = 4;

struct Node {
    children: Option<(Box<Node>, Box<Node>)>,
}

fn grow(depth: u32) -> Box<Node> {
    let children = (depth > 0).then(|| (grow(depth - 1), grow(depth - 1)));
    Box::new(Node { children })
}

fn count(node: &Node) -> u64 {
    node.children.as_ref().map_or(1, |(left, right)| 1 + count(left) + count(right))
}

pub fn run(threads: usize) -> u64 {
    let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
    pool.install(|| {
        let long_lived = grow(MAX_DEPTH);
        let mut checksum = 0;
        for depth in (MIN_DEPTH..=MAX_DEPTH).step_by(2) {
            checksum += (0..1u32 << (MAX_DEPTH - depth + MIN_DEPTH))
                .into_par_iter()
                .map(|_| count(black_box(&grow(depth))))
                .sum::<u64>();
        }
        checksum + count(&long_lived)
    })
}
