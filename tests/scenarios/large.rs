//! Large buffers that are reused, grown and dropped.

use std::alloc::GlobalAlloc;
use std::ptr;
use std::sync::Mutex;

use blockpool::__testing::{HUGE, Request, refuse_requests};

use crate::buffer::Buffer;
use crate::support::child::{isolated, isolated_case};
use crate::support::threads::on_threads;
use crate::support::{Random, layout};
use crate::watch::{Footprint, Purges, with_each_page_size};
use crate::{HEAP, KIB, MIB};

#[test]
fn buffers_that_are_filled_and_dropped_keep_their_pages() {
    with_each_page_size(|| {
        for size in [1025 * KIB, 3 * MIB + 1] {
            let round = || drop([size; 3].map(Buffer::filled));
            (0..3).for_each(|_| round());
            let purges = Purges::during(|| (0..60).for_each(|_| round()));
            // A stall of the machine can cost a round.
            assert!(purges.bytes <= 2 * 3 * size as u64, "{size}: {purges:?}");
        }
        assert_eq!(HEAP.stats().forwarded_requests, 0);
    });
}

#[test]
fn any_work_that_repeats_soon_stops_releasing() {
    for seed in 0..16 {
        isolated_case(seed, || {
            let most = [300 * KIB, 2 * MIB, 6 * MIB, HUGE / 4][seed % 4];
            let round = || {
                let (mut random, mut buffers) = (Random::new(seed as u64), Vec::new());
                for _ in 0..(2 + seed / 4 * 6) * 8 * MIB / most + 4 {
                    buffers.push(Buffer::untouched(1 + random.below(most)));
                    let (pick, size) = (random.below(buffers.len()), 1 + random.below(most));
                    match random.below(4) {
                        0 => drop(buffers.swap_remove(pick)),
                        1 if size < MIB => _ = buffers[pick].resize(size),
                        _ => {}
                    }
                }
            };
            // With huge pages, new memory is purged before it is used.
            HEAP.set_huge_pages(false);
            let purges = Vec::from_iter((0..40).map(|_| Purges::during(round).bytes / MIB as u64));
            let releasing = purges.iter().filter(|&&mebibytes| mebibytes > 0).count();
            assert!(releasing <= 8, "{purges:?}");
        });
    }
}

#[test]
fn what_a_vector_outgrows_is_kept_once_the_growth_repeats() {
    isolated(|| {
        HEAP.set_huge_pages(false);
        let grow = || {
            let mut vector = Buffer::filled(64);
            while vector.size() < HUGE / 2 {
                vector.extend_to(2 * vector.size());
            }
            vector
        };
        let purges = [(); 20].map(|()| Purges::during(|| drop(grow())).bytes / MIB as u64);
        // It takes two or three rounds, and two more whenever the machine stalls for seconds.
        assert!(purges.iter().filter(|&&mebibytes| mebibytes > 0).count() <= 7, "{purges:?}");
    });
}

#[test]
fn an_aligned_buffer_that_grows_in_small_steps_is_copied_a_linear_total() {
    isolated(|| {
        const STEP: usize = 256 * KIB;
        let (full, mut buffer) = (HUGE.min(32 * MIB), Buffer::<64>::aligned(STEP));
        let (mut copied, mut neighbours) = (0, Vec::new());
        while buffer.size() < full {
            let old = buffer.size();
            copied += if buffer.extend_to(old + STEP) { old } else { 0 };
            // Something is always in the way.
            neighbours.push(Buffer::untouched(STEP + 1));
        }
        assert!(copied <= 4 * full, "{copied}");
    });
}

#[test]
fn a_buffer_shrinks_in_place_and_grows_back_into_what_it_gave_up() {
    fn check<const ALIGN: usize>() {
        let mut buffer = Buffer::<ALIGN>::aligned(12 * MIB).written(12 * MIB);
        for size in [5 * MIB + 1, 300 * KIB, 2 * MIB, 12 * MIB, MIB] {
            assert!(!buffer.resize(size), "to {size} at {ALIGN}");
            HEAP.trim();
            let stats = HEAP.stats();
            assert_eq!(stats.live_bytes, size.next_multiple_of(4 * KIB));
            assert!(stats.held_bytes() < size + 256 * KIB, "{stats}");
        }
    }
    isolated(|| {
        check::<1>();
        check::<64>();
        check::<{ 32 * KIB }>();
    });
}

#[test]
fn freed_neighbours_merge_and_serve_any_size() {
    isolated(|| {
        // The first block keeps the chunk that the others come from.
        let mut anchor = Buffer::untouched(16 * MIB);
        anchor.resize(MIB);
        let (mut random, reserved) = (Random::new(1), HEAP.stats().reserved_bytes);
        for size in [300 * KIB, MIB + 1, 14 * MIB, 700 * KIB, 7 * MIB] {
            let count = 14 * MIB / size.next_multiple_of(64 * KIB);
            let mut buffers = Vec::from_iter((0..count).map(|_| Buffer::untouched(size)));
            while !buffers.is_empty() {
                buffers.swap_remove(random.below(buffers.len()));
            }
            assert_eq!(HEAP.stats().reserved_bytes, reserved, "{size}");
        }
    });
}

#[test]
fn equal_buffers_start_in_different_sets_of_the_cache() {
    fn check<const ALIGN: usize>(size: usize) {
        let buffers = Vec::from_iter((0..32).map(|_| Buffer::<ALIGN>::aligned(size)));
        let mut sets = Vec::from_iter(buffers.iter().map(|buffer| buffer.address() % 4096 / 64));
        sets.sort();
        // A first-level cache has eight ways or more.
        assert!(sets.chunk_by(usize::eq).all(|same| same.len() <= 8), "{size}: {sets:?}");
    }
    isolated(|| {
        for size in [4 * KIB, 16 * KIB, 100_000, 128 * KIB, 256 * KIB, 400_000, MIB, 8 * MIB] {
            check::<8>(size);
            check::<64>(size);
        }
    });
}

#[test]
fn aligned_blocks_are_pooled_and_their_memory_is_reused() {
    fn check<const ALIGN: usize>(size: usize) {
        let mut random = Random::new(9);
        let mut buffers = Vec::from_iter((0..8).map(|_| Buffer::<ALIGN>::aligned(size)));
        let before = HEAP.stats().held_bytes();
        for _ in 0..1000 {
            drop(buffers.swap_remove(random.below(8)));
            buffers.push(Buffer::aligned(size));
            assert!(buffers[7].address().is_multiple_of(ALIGN));
        }
        let stats = HEAP.stats();
        assert!(stats.forwarded_requests == 0 && stats.held_bytes() < before + 4 * MIB, "{stats}");
    }
    isolated(|| {
        HEAP.set_huge_pages(false);
        for size in [8, 64 * KIB, 300 * KIB, 2 * MIB] {
            check::<{ 64 * KIB }>(size);
            check::<{ 512 * KIB }>(size);
            check::<{ 2 * MIB }>(size);
        }
    });
}

#[test]
fn the_last_buffer_does_not_pin_those_before_it() {
    isolated(|| {
        let (footprint, mut random) = (Footprint::from_now(), Random::new(2));
        drop(Buffer::filled(16 * MIB));
        let mut buffers =
            Vec::from_iter((0..100).map(|_| Buffer::filled(2 * MIB + random.below(6 * MIB))));
        buffers.drain(..99);
        HEAP.trim();
        footprint.assert_under(20);
    });
}

/// The shadow model fills every block, so it never comes to memory that only looks untouched.
#[test]
fn a_zeroed_buffer_is_zero_wherever_the_last_was_written() {
    for refuses_purges in [false, true] {
        isolated_case(refuses_purges, || {
            // With huge pages, more of the memory would be resident.
            HEAP.set_huge_pages(false);
            let refusal = |request| matches!(request, Request::Purge(_));
            // SAFETY: the closure neither allocates nor panics.
            unsafe { refuse_requests(refuses_purges.then_some(refusal)) };
            let (mut random, mut buffers) = (Random::new(7), Vec::new());
            for _ in 0..300 {
                let most = [300 * KIB, 3 * MIB][random.below(2)];
                let size = 1 + random.below(most);
                let buffer = Buffer::zeroed(size);
                // SAFETY: it was just made so.
                assert!(unsafe { buffer.is_zero() }, "{size}");
                drop(buffer);
                let scribbled = Buffer::untouched(size + random.below(MIB));
                for at in [0, random.below(size), size - 1] {
                    scribbled.fill(at, at + 1 + (random.below(size - at) >> random.below(20)));
                }
                buffers.push(scribbled);
                buffers.retain(|_| random.below(2) == 0);
            }
        });
    }
}

#[test]
fn threads_resize_and_swap_buffers_while_the_limit_moves() {
    /// A block, with its mark at the start of each slice.
    struct Marked(*mut u8, usize, u8);
    // SAFETY: the block is this value's alone.
    unsafe impl Send for Marked {}

    /// Resizes the block, or frees it for a size of zero. It may be null, of size zero.
    ///
    /// # Safety
    /// The block is live and marked.
    unsafe fn change(Marked(block, old, mark): &mut Marked, new: usize) {
        let slices = |size| (0..size).step_by(32 * KIB);
        // SAFETY: passed on to the caller. Each offset is within the size.
        unsafe {
            assert!(slices(*old).all(|at| block.add(at).read() == *mark));
            let changed = match (*old, new) {
                (0, 0) => return,
                (0, _) => HEAP.alloc_zeroed(layout(new, 64)),
                (_, 0) => return HEAP.dealloc(*block, layout(std::mem::take(old), 64)),
                _ => HEAP.realloc(*block, layout(*old, 64), new),
            };
            if !changed.is_null() {
                let (known, expected) = if *old == 0 { (new, 0) } else { (new.min(*old), *mark) };
                assert!(slices(known).all(|at| changed.add(at).read() == expected));
                slices(new).for_each(|at| changed.add(at).write(*mark));
                (*block, *old) = (changed, new);
            }
        }
    }

    isolated(|| {
        let shelf =
            Vec::from_iter((1..=24).map(|mark| Mutex::new(Marked(ptr::null_mut(), 0, mark))));
        on_threads(6, |n| {
            let mut random = Random::new(n as u64);
            for _ in 0..400 {
                let most = [1, 300 * KIB, MIB, 6 * MIB][random.below(4)];
                let size = random.below(most);
                // SAFETY: only `change` uses the blocks.
                unsafe { change(&mut shelf[random.below(shelf.len())].lock().unwrap(), size) };
                match random.below(32) {
                    0 => _ = HEAP.trim(),
                    1 => HEAP.set_limit(Some(random.below(64 * MIB))),
                    2..5 => HEAP.set_limit(None),
                    _ => {}
                }
            }
        });
        // SAFETY: as above, and the threads have been joined.
        unsafe {
            assert_eq!(HEAP.audit(), Ok(()));
            shelf.iter().for_each(|marked| change(&mut marked.lock().unwrap(), 0));
        }
        HEAP.trim();
        assert_eq!((HEAP.stats().held_bytes(), HEAP.stats().rejected_frees), (0, 0));
    });
}

#[cfg(all(target_os = "linux", target_pointer_width = "64"))]
mod address_space {
    use blockpool::__testing::slow_calls;

    use super::*;
    use crate::sandbox::native;
    use crate::support::proc::mappings;
    use crate::watch::where_allowed;

    #[test]
    fn a_huge_buffer_that_has_to_move_is_never_resident_twice() {
        use crate::support::proc::field;

        // In the second case it leaves the pools.
        for size in [2 * HUGE, blockpool::__testing::LARGEST_POOLED + MIB] {
            where_allowed(&size.to_string(), || {
                native()?;
                let mut buffer = Buffer::filled(HUGE + 1);
                let _in_the_way = Buffer::untouched(7 * HUGE - 4 * MIB);
                assert!(buffer.resize(size));
                let peak = field("self/status", "VmHWM:") * KIB;
                assert!(peak < HUGE + 32 * MIB, "{peak}");
                // SAFETY: that much was filled.
                assert!(unsafe { buffer.is_filled_to(HUGE + 1) });
                Ok(())
            });
        }
    }

    #[test]
    fn a_huge_buffer_goes_back_at_once_unless_it_is_made_again() {
        where_allowed("isolated", || {
            native()?;
            // Huge pages go so quickly that one step of release work could take them all.
            HEAP.set_huge_pages(false);
            let (footprint, round) = (Footprint::from_now(), || drop(Buffer::filled(300 * MIB)));
            round();
            footprint.assert_under(80);
            // The second round is enough, unless the machine stalls for seconds.
            assert!((0..8).any(|_| Purges::during(round).calls == 0));
            assert_eq!(HEAP.stats().forwarded_requests, 0);
            Ok(())
        });
    }

    #[test]
    fn mappings_are_in_proportion_to_chunks() {
        where_allowed("isolated", || {
            native()?;
            let before = mappings().len();
            let mut buffers = Vec::from_iter((0..1000).map(|_| Buffer::untouched(2 * MIB)));
            for buffer in buffers.iter_mut().step_by(2) {
                buffer.resize(4 * MIB);
            }
            let (added, chunks) = (mappings().len() - before, HEAP.stats().chunks);
            assert!(added <= 3 * chunks + 48, "{added} mappings for {chunks} chunks");
            Ok(())
        });
    }

    #[test]
    fn frees_stay_on_the_fast_path_wherever_the_chunks_land() {
        where_allowed("isolated", || {
            const GAP: usize = 8 << 30;
            let near = Buffer::filled(64);
            let flags = libc::MAP_PRIVATE | libc::MAP_ANON | libc::MAP_NORESERVE;
            // SAFETY: the mapping is new, and never used.
            let gap = unsafe { libc::mmap(ptr::null_mut(), GAP, libc::PROT_NONE, flags, -1, 0) };
            if gap == libc::MAP_FAILED {
                return Err("there is no room for 8 GiB of addresses");
            }
            let mut between = Buffer::many(MIB, 64);
            while between.last().unwrap().address().abs_diff(near.address()) < GAP {
                assert!(between.len() < 256 * MIB / 64, "no chunk lands beyond the gap");
                between.push(Buffer::filled(64));
            }
            let (mut pair, before) = ([near, between.pop().unwrap()], slow_calls());
            for _ in 0..10_000 {
                drop(pair);
                pair = [64; 2].map(Buffer::filled);
            }
            assert!(slow_calls() - before < 200, "{}", slow_calls() - before);
            Ok(())
        });
    }
}
