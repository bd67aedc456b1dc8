//! The profiler, with `DebugAlloc` as the global allocator.

#[path = "../support/mod.rs"]
mod support;

mod suite;

use std::alloc::{GlobalAlloc, Layout};

use blockpool::{DebugAlloc, DebugOptions, Measure, ProfileOptions};

#[global_allocator]
static GLOBAL: DebugAlloc = DebugAlloc::new();

#[test]
fn a_sampling_allocator_counts_tracked_and_untracked_blocks_once_each() {
    static SAMPLING: DebugAlloc = DebugAlloc::with_options(DebugOptions::new().sample_one_in(3));
    #[inline(never)]
    fn grow_and_keep_half(size: usize) {
        let [old, new] = [size, 2 * size].map(|size| Layout::array::<u8>(size).unwrap());
        for n in 0..60 {
            // SAFETY: the sizes are not zero, and each block goes back with its layout.
            unsafe {
                let block = SAMPLING.realloc(SAMPLING.alloc(old), old, new.size());
                if n % 2 == 0 {
                    SAMPLING.dealloc(block, new);
                }
            }
        }
    }
    support::child::isolated(|| {
        for size in [10, 5000, 2 << 20] {
            SAMPLING.start_profiling(ProfileOptions::new().interval(1));
            grow_and_keep_half(size);
            let stacks = suite::Stacks::of(&SAMPLING.profile());
            let sum = |measure| stacks.through("grow_and_keep_half", measure);
            assert_eq!(sum(Measure::Allocated), (180 * size as i64, 120));
            assert_eq!(sum(Measure::Live), (60 * size as i64, 30));
        }
    });
}
