//! What the heap keeps, and what it gives back.

use std::alloc::GlobalAlloc;

use blockpool::__testing::pretend_page_size;

use crate::block::{Block, any_size};
use crate::probe::{assert_all_returned, count_mappings, held_bytes, mappings};
use crate::support::child::{is_emulated, isolated, isolated_case};
use crate::support::threads::eventually;
use crate::support::{Random, layout};
use crate::{HEAP, KIB, MIB};

const BURST: usize = 192 * MIB;

fn burst() -> Vec<Block<'static>> {
    Block::many(BURST / KIB, KIB)
}

/// Resident memory, where the system can be asked. Otherwise the heap's own figure.
fn footprint() -> usize {
    #[cfg(target_os = "linux")]
    return crate::support::proc::resident_bytes();
    #[cfg(not(target_os = "linux"))]
    held_bytes()
}

#[test]
fn a_burst_is_given_back_with_no_call() {
    isolated(|| {
        let before = footprint();
        let blocks = burst();
        assert!(footprint() > before + BURST * 9 / 10);
        let mut survivors = Vec::from_iter(blocks.into_iter().step_by(5000));
        survivors.shrink_to_fit();
        let kept = footprint().saturating_sub(before);
        assert!(kept < BURST * 15 / 100, "{kept}");
    });
}

#[test]
fn a_repeated_burst_is_kept_and_then_given_back_during_light_work() {
    if is_emulated() {
        return eprintln!("skipped: a burst would age while it is freed");
    }
    isolated(|| {
        let before = footprint();
        // The second round is enough, unless the machine stalls for seconds.
        let is_kept = (0..8).any(|_| {
            drop(burst());
            held_bytes() > BURST * 9 / 10
        });
        assert!(is_kept);
        eventually(|| {
            (0..1000).for_each(|_| drop(Block::new(64)));
            footprint() < before + BURST * 15 / 100
        });
    });
}

#[test]
fn trim_gives_back_all_that_is_vacant_and_says_how_much() {
    isolated(|| {
        assert_eq!(HEAP.trim(), 0);
        let survivor = Block::new(64);
        drop(Block::many(96, 128 * KIB));
        let (held, resident) = (held_bytes(), footprint());
        let released = HEAP.trim();
        assert!((11 * MIB..=held).contains(&released), "{released} of {held}");
        assert!(footprint() < resident - 10 * MIB);
        assert!(held_bytes() < MIB / 2 && HEAP.stats().chunks == 1, "{}", HEAP.stats());
        assert_eq!(HEAP.trim(), 0);
        drop(survivor);
        // SAFETY: there is no other thread.
        unsafe { assert_all_returned() };
    });
}

#[test]
fn trimming_touches_no_live_byte_at_any_page_size() {
    #[cfg(unix)]
    // SAFETY: the call has no precondition.
    let real = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
    #[cfg(not(unix))]
    let real = 4 * KIB;
    for page in [4 * KIB, 16 * KIB, 64 * KIB].into_iter().filter(|&page| page >= real) {
        isolated_case(page, || {
            // SAFETY: the size is a power of two, at least the real one, and the heap is unused.
            unsafe { pretend_page_size(page) };
            let (mut random, mut blocks) = (Random::new(page as u64), Vec::new());
            for _ in 0..12 {
                // Spans of one to three slices, so that the holes start and end inside pages.
                for _ in 0..100 {
                    blocks.push(Block::new(32 * KIB * (1 + random.below(3))));
                    blocks.push(Block::new(any_size(&mut random)));
                }
                blocks.retain(|_| random.below(2) == 0);
                let released = HEAP.trim();
                assert!(released > 0 && released.is_multiple_of(page), "{released}");
            }
            drop(blocks);
            // SAFETY: there is no other thread.
            unsafe { assert_all_returned() };
        });
    }
}

#[test]
fn hovering_at_a_chunk_and_span_boundary_asks_nothing_of_the_system() {
    for size in [16, 4 * KIB, MIB] {
        isolated_case(size, || {
            let mut blocks = Vec::new();
            count_mappings();
            blocks.push(Block::new(size));
            let first = mappings();
            while mappings() == first {
                blocks.push(Block::new(size));
            }
            // That block is the first of a new span in a new chunk.
            blocks.pop();
            let state = || (mappings(), HEAP.stats().reserved_bytes);
            let (before, held, layout) = (state(), held_bytes(), layout(size, 1));
            #[cfg(target_os = "linux")]
            let faults = crate::support::proc::page_faults();
            for _ in 0..1_000_000 {
                // SAFETY: the size is not zero, and the block is written once and freed.
                unsafe {
                    let block = HEAP.alloc(layout);
                    assert!(!block.is_null());
                    block.write_volatile(1);
                    HEAP.dealloc(block, layout);
                }
            }
            // A page that was given back meanwhile would have faulted in again.
            #[cfg(target_os = "linux")]
            assert!(crate::support::proc::page_faults() - faults < 200);
            assert_eq!(state(), before);
            // On a slow machine, the rest of the new chunk goes back for its age.
            assert!(held_bytes() <= held);
        });
    }
}
