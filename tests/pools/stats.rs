//! `stats()` and its table. The shadow model checks the totals after every operation.

use std::thread;

use allocator_api2::alloc::Allocator;
use allocator_api2::boxed::Box;
use blockpool::{FixedPool, PoolAlloc, Stats, SyncPool};

use crate::fixed::BLOCK;
use crate::support::{child, layout};

fn live_by_class(stats: &Stats) -> Vec<(usize, usize)> {
    let classes = stats.classes().map(|class| (class.block_size, class.live_blocks));
    classes.filter(|&(_, live)| live > 0).collect()
}

fn counts_across_threads<A: Allocator + Sync>(pool: &A, stats: impl Fn(&A) -> Stats) {
    // Joining by hand waits for the thread's exit, which the end of a scope does not.
    let (mut small, large) = thread::scope(|scope| {
        let allocate = || {
            let small: Vec<_> = (0..1000).map(|_| Box::new_in([0u8; 20], pool)).collect();
            (small, Box::new_in([0u8; 5000], pool))
        };
        scope.spawn(allocate).join().unwrap()
    });
    // The heap's class is a cache line longer.
    let class = if std::any::type_name::<A>().ends_with("PoolAlloc") { 5184 } else { 5120 };
    assert_eq!(live_by_class(&stats(pool)), [(24, 1000), (class, 1)]);
    thread::scope(|scope| scope.spawn(|| small.truncate(300)).join().unwrap());
    assert_eq!(live_by_class(&stats(pool)), [(24, 300), (class, 1)]);
    assert_eq!((stats(pool).live_blocks, stats(pool).live_bytes), (301, 24 * 300 + class));
    drop((small, large));
    assert_eq!((stats(pool).live_blocks, stats(pool).live_bytes), (0, 0));
}

#[test]
fn a_sync_pool_counts_frees_by_other_threads() {
    counts_across_threads(&SyncPool::new(), SyncPool::stats);
}

#[test]
fn the_process_wide_heap_counts_frees_by_threads_that_have_exited() {
    child::isolated(|| counts_across_threads(&PoolAlloc::new(), PoolAlloc::stats));
}

#[test]
fn the_table_has_the_heaviest_classes_in_order_and_all_on_request() {
    let pool = SyncPool::new();
    let sizes = [8, 16, 5120, 6144, 7168, 8192, 10_240];
    for size in sizes.into_iter().chain([300_000]) {
        (0..4).for_each(|_| _ = pool.allocate(layout(size, 1)).unwrap());
    }
    let first_column = |table: String| -> Vec<String> {
        let rows = table.lines().skip_while(|line| !line.contains("block size")).skip(1);
        rows.map(|row| row.split_whitespace().next().unwrap().to_owned()).collect()
    };
    let (stats, all) = (pool.stats(), sizes.map(|size| size.to_string()));
    assert_eq!(first_column(format!("{stats:#}")), [&all[..], &["larger".into()]].concat());
    assert_eq!(
        first_column(stats.to_string()),
        [&all[2..], &["larger".into(), "2".into()]].concat()
    );
    assert!(stats.to_string().contains("larger           4           0     1.2 MiB"), "{stats}");
}

#[test]
fn the_table_shows_every_figure() {
    let pool = FixedPool::new(BLOCK, 3).unwrap();
    let mut blocks = crate::fixed::take(&pool, 3);
    assert!((0..4).all(|_| pool.allocate_block().is_err()));
    let mut forwarded: Vec<_> = (0..6).map(|_| Box::new_in([0u8; 100], &pool)).collect();
    forwarded.truncate(5);
    // SAFETY: the block is live, and the pointers into it are of a shape that is always rejected.
    unsafe {
        (1..8).for_each(|offset| pool.deallocate(blocks[0].add(offset), layout(1, 1)));
        pool.free_block(blocks.remove(0).as_ptr()).unwrap();
    }
    let metadata = 4 * size_of::<usize>();
    let (reserved, held) = (192 + metadata, 692 + metadata);
    let expected = format!(
        "\
live             128 B    allocated blocks
cached             0 B    free blocks kept at hand
free in spans     64 B    set aside for one size
vacant             0 B    unused, not given back yet
metadata          {metadata} B    the allocator's records
forwarded        500 B    blocks of the fallback's
held             {held} B    all of the above
peak held        {held} B    the most held so far
released           0 B    address space with no memory
reserved         {reserved} B    all chunks: held and released, less forwarded

live blocks                2
chunks                     1
forwarded requests         6
failures                   4
rejected frees             7

block size        live        free      memory
        64           2           1     192 B  "
    );
    assert_eq!(pool.stats().to_string(), expected);
}
