//! What a heap profiler sees of a pool.
//!
//! dhat counts every thread's allocations, the test harness's included, so this has no harness.

mod support;

use std::alloc::Layout;

use allocator_api2::alloc::Allocator;
use allocator_api2::boxed::Box;
use blockpool::backing::Global;
use blockpool::{FixedOptions, FixedPool, Local, LockFree, Locked, Pool, SyncPool, Threading};
use dhat::{HeapStats, Profiler};

#[global_allocator]
static GLOBAL: dhat::Alloc = dhat::Alloc;

type Item = [u64; 8];
/// Fills three quarters of a classed pool's first chunk, and all of a fixed pool's.
const FIRST: usize = 768;

fn fixed<P: Threading>() -> FixedPool<P, Global> {
    let options = FixedOptions::new(Layout::new::<Item>(), FIRST).growth_factor(2).unwrap();
    FixedPool::with_options_in(options, Global).unwrap()
}

/// Has `count` blocks live at once. Their list is kept out of dhat's sight.
fn churn(pool: &impl Allocator, count: usize) {
    let mut items = allocator_api2::vec::Vec::with_capacity_in(count, Pool::new());
    items.extend((0..count).map(|_| Box::new_in(Item::default(), pool)));
}

fn check<A: Allocator>(name: &str, make: impl Fn() -> A) {
    for doublings in [0, 1, 4, 8] {
        let _profiler = Profiler::builder().testing().build();
        let (pool, count) = (make(), FIRST << doublings);
        churn(&pool, count);
        let cold = HeapStats::get();
        assert_eq!(cold.total_blocks, 1 + doublings, "{name}: chunks grow as log N");
        assert!(cold.curr_bytes >= count * size_of::<Item>(), "{name}: dhat sees the chunks");

        churn(&pool, count);
        assert_eq!(HeapStats::get(), cold, "{name}: a warm pool asks for nothing");

        pool.allocate(Layout::new::<Item>()).unwrap();
        drop(pool);
        let end = HeapStats::get();
        assert_eq!((end.curr_blocks, end.curr_bytes), (0, 0), "{name}: drop leaves nothing");
    }
}

fn main() {
    if !support::is_asked_to_run("what_dhat_sees") {
        return;
    }
    check("Pool", || Pool::new_in(Global));
    check("SyncPool", || SyncPool::new_in(Global));
    check("FixedPool<Local>", fixed::<Local>);
    check("FixedPool<Locked>", fixed::<Locked>);
    check("FixedPool<LockFree>", fixed::<LockFree>);
    println!("test what_dhat_sees ... ok");
}
