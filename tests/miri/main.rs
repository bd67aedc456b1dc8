//! Succeeds only if `PoolAlloc` forwards every request to the system allocator, as under Miri.

use std::thread;

use blockpool::PoolAlloc;

#[global_allocator]
static GLOBAL: PoolAlloc = PoolAlloc::new();

/// `.ci/features` links each C function that the crate names to this one.
#[unsafe(no_mangle)]
extern "C" fn forbidden_call() {
    panic!("the crate called the C library");
}

fn work() {
    for size in (0..29).map(|shift| 1 << shift) {
        let (zeroed, mut grown) = (vec![0_u8; size], Vec::<u8>::with_capacity(size));
        assert!(!GLOBAL.owns(zeroed.as_ptr()) && !GLOBAL.owns(grown.as_ptr()), "pooled: {size}");
        grown.push(7);
        grown.reserve(2 * size);
        assert!(!GLOBAL.owns(grown.as_ptr()), "pooled: {size}, grown");
        assert_eq!((zeroed[size - 1], grown[0]), (0, 7));
    }
}

fn main() {
    GLOBAL.set_huge_pages(true);
    work();
    GLOBAL.set_limit(Some(usize::MAX / 2));
    GLOBAL.start_background_release().unwrap();
    thread::spawn(work).join().unwrap();
    GLOBAL.trim();
    let stats = GLOBAL.stats();
    assert!(stats.chunks == 0 && stats.forwarded_requests > 0, "{stats}");
}
