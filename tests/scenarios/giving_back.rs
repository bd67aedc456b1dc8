//! What is vacant goes back by age, in bounded steps, and stays gone.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use blockpool::__testing::{Request, pretend_page_size, refuse_requests};

use crate::buffer::{Buffer, small_request};
use crate::support::Random;
use crate::support::child::isolated;
use crate::support::threads::eventually;
use crate::watch::{Footprint, Purges, with_each_page_size};
use crate::{HEAP, KIB, MIB};

fn every_other(buffers: Vec<Buffer>) -> Vec<Buffer> {
    buffers.into_iter().step_by(2).collect()
}

#[test]
fn old_holes_go_while_buffers_in_use_stay() {
    isolated(|| {
        let footprint = Footprint::from_now();
        let _between_holes = every_other(Buffer::many(48 * MIB, 64 * KIB));
        let round = || {
            drop(Buffer::many(32 * MIB, MIB));
            thread::sleep(Duration::from_millis(20));
        };
        (0..3).for_each(|_| round());
        let purges = Purges::during(|| {
            let is_done = |_| {
                round();
                footprint.bytes() < (24 + 32 + 6) * MIB && HEAP.stats().vacant_bytes > 30 * MIB
            };
            assert!((0..300).any(is_done), "{}", HEAP.stats());
            (0..10).for_each(|_| round());
        });
        // A stall of the machine can cost the buffers once.
        assert!(purges.bytes < (24 + 48) * MIB as u64, "{purges:?}");
    });
}

#[test]
fn thousands_of_holes_are_released_a_few_at_a_time() {
    isolated(|| {
        // Smaller blocks may share a span, and then leave no holes.
        const SIZE: usize = 260 * KIB;
        let mut most_calls = 0;
        let mut watched =
            |work: &mut dyn FnMut()| most_calls = Purges::during(work).calls.max(most_calls);
        let mut slots = Vec::from_iter((0..1024 * MIB / SIZE).map(|_| None));
        for _ in 0..2 {
            slots
                .iter_mut()
                .for_each(|slot| _ = slot.get_or_insert_with(|| Buffer::untouched(SIZE)));
            slots.iter_mut().step_by(2).for_each(|slot| watched(&mut || *slot = None));
        }
        eventually(|| {
            (0..1000).for_each(|_| watched(&mut || drop(Buffer::filled(16))));
            HEAP.stats().vacant_bytes < 32 * MIB
        });
        // That is for an allocation and a free.
        assert!((1..=600).contains(&most_calls), "{most_calls}");
    });
}

#[test]
fn a_step_ends_early_when_the_system_is_slow() {
    static CALLS: AtomicUsize = AtomicUsize::new(0);
    fn dawdle(request: Request) -> bool {
        if let Request::Purge(len) = request {
            // One long call would be no better than many.
            CALLS.fetch_add(len.div_ceil(8 * MIB), Relaxed);
            thread::sleep(Duration::from_millis(2));
        }
        false
    }
    isolated(|| {
        let mut buffers = Vec::from_iter((0..10).map(|_| Buffer::untouched(12 * MIB)));
        // SAFETY: `dawdle` neither allocates nor panics.
        unsafe { refuse_requests(Some(dawdle)) };
        let mut small = None;
        eventually(|| {
            if buffers.pop().is_none() && small.take().is_none() {
                small = Some(Buffer::filled(16));
            }
            assert!(CALLS.swap(0, Relaxed) <= 1);
            buffers.is_empty() && HEAP.stats().vacant_bytes < 8 * MIB
        });
    });
}

#[test]
fn a_thin_scatter_of_survivors_keeps_only_its_own_pages() {
    isolated(|| {
        let (footprint, mut random) = (Footprint::from_now(), Random::new(3));
        let (mut blocks, mut total) = (Vec::new(), 0);
        while total < 512 * MIB {
            blocks.push(Buffer::filled(32 + random.below(4 * KIB - 31)));
            total += blocks.last().unwrap().size();
        }
        blocks.retain(|_| random.below(16) == 0);
        blocks.shrink_to_fit();
        HEAP.trim();
        // Larger pages have more survivors each.
        if cfg!(any(target_arch = "x86_64", target_arch = "x86")) {
            footprint.assert_under(150);
        }
        assert!(HEAP.stats().held_bytes() < 512 * MIB);
    });
}

/// Frees every other block, and asserts that what the heap says it gave back is really gone.
fn assert_trim_is_truthful(size: usize) -> usize {
    let footprint = Footprint::from_now();
    let _survivors = every_other(Buffer::many(64 * MIB, size));
    let (before, released) = (HEAP.stats().held_bytes(), HEAP.trim());
    let (held, resident) = (HEAP.stats().held_bytes(), footprint.bytes());
    // The ends of spans are held, but were never touched.
    assert!(
        resident < held + 3 * MIB && held < resident + held / 14 + 3 * MIB,
        "{resident}\n{}",
        HEAP.stats()
    );
    assert!((before - held).abs_diff(released) < MIB, "{before} less {released} is not {held}");
    held
}

#[test]
fn what_is_counted_as_released_is_gone() {
    with_each_page_size(|| {
        for size in [32 * KIB, 64 * KIB, 2 * MIB] {
            assert!(assert_trim_is_truthful(size) < 66 * MIB);
            HEAP.trim();
        }
    });
}

#[test]
fn a_hole_that_is_less_than_a_page_is_not_counted_as_released() {
    isolated(|| {
        // SAFETY: no supported system has larger pages, and the heap is unused.
        unsafe { pretend_page_size(64 * KIB) };
        assert!(assert_trim_is_truthful(32 * KIB) >= 64 * MIB);
        // Its neighbours are free now, so it is tried again.
        HEAP.trim();
        assert_eq!(HEAP.stats().held_bytes(), 0);
    });
}

#[test]
fn memory_that_the_system_refused_is_offered_again() {
    isolated(|| {
        let footprint = Footprint::from_now();
        // SAFETY: the closure neither allocates nor panics.
        unsafe { refuse_requests(Some(|request| matches!(request, Request::Purge(_)))) };
        let _survivors = every_other(Buffer::many(64 * MIB, MIB));
        assert!(HEAP.stats().held_bytes() > 56 * MIB);
        // SAFETY: this only removes the hook.
        unsafe { refuse_requests(None) };
        eventually(|| {
            small_request();
            footprint.bytes() < 38 * MIB
        });
    });
}

#[test]
#[cfg(windows)]
fn only_what_is_held_is_committed() {
    use windows_sys::Win32::System::Memory::{MEM_COMMIT, MEMORY_BASIC_INFORMATION, VirtualQuery};

    isolated(|| {
        let buffers = Buffer::many(40 * MIB, MIB);
        let committed = || {
            let (mut region, mut address, mut sum) = (MEMORY_BASIC_INFORMATION::default(), 0, 0);
            let len = size_of_val(&region);
            // SAFETY: `region` is writable, and any address may be asked about.
            while unsafe {
                VirtualQuery(std::ptr::without_provenance(address), &raw mut region, len)
            } > 0
            {
                if region.State == MEM_COMMIT && HEAP.owns(region.BaseAddress.cast()) {
                    sum += region.RegionSize;
                }
                address += region.RegionSize;
            }
            sum
        };
        assert!((40 * MIB..43 * MIB).contains(&committed()), "{}", committed());
        let _survivors = every_other(buffers);
        HEAP.trim();
        assert!((20 * MIB..23 * MIB).contains(&committed()), "{}", committed());
    });
}

#[cfg(target_os = "linux")]
mod linux {
    use super::*;
    use crate::sandbox::{ALLOW, REFUSE, filter_calls, lock_future_memory, native};
    use crate::support::proc::{huge_page_mode_is, mappings};
    use crate::watch::where_allowed;

    /// It would take khugepaged minutes to show this, so the test asks where it may work.
    #[test]
    fn released_holes_are_out_of_reach_of_khugepaged() {
        for size in [KIB, 64 * KIB, 5 * MIB] {
            where_allowed(&size.to_string(), || {
                native()?;
                let mut blocks = Buffer::many(100 * MIB, size);
                let (mut holes, mut nth) = (Vec::new(), 0);
                blocks.retain(|block| {
                    let is_kept = nth / (64 * KIB).div_ceil(size) % 5 >= 2;
                    holes.extend((!is_kept).then(|| block.address() + size / 2));
                    nth += 1;
                    is_kept
                });
                HEAP.trim();
                let always = huge_page_mode_is("always");
                for mapping in mappings() {
                    let is_eligible = mapping.has_flag("hg") || always && !mapping.has_flag("nh");
                    assert!(!is_eligible || !holes.iter().any(|hole| mapping.range.contains(hole)));
                }
                Ok(())
            });
        }
    }

    #[test]
    fn the_statistics_are_true_when_advice_is_refused() {
        where_allowed("isolated", || {
            filter_calls(&[(libc::SYS_madvise, None, REFUSE)], ALLOW)?;
            assert!(assert_trim_is_truthful(64 * KIB) >= 63 * MIB);
            Ok(())
        });
    }

    /// The filter stands in for an emulator, and shows only that a success is not taken on trust.
    #[test]
    fn reused_memory_is_zeroed_when_advice_is_accepted_and_ignored() {
        where_allowed("isolated", || {
            filter_calls(&[(libc::SYS_madvise, None, libc::SECCOMP_RET_ERRNO)], ALLOW)?;
            let (_first, dirty) = (Buffer::filled(KIB), Buffer::filled(MIB));
            let address = dirty.address();
            drop(dirty);
            HEAP.trim();
            let zeroed = Buffer::zeroed(MIB);
            // SAFETY: a zeroed block is initialised.
            assert!(zeroed.address().abs_diff(address) < MIB && unsafe { zeroed.is_zero() });
            Ok(())
        });
    }

    #[test]
    fn locked_memory_has_no_padding_and_true_statistics() {
        // Locking makes resident what is opened ahead in two chunks, their headers, and the tags of two
        // regions if the chunks happen to lie on both sides of a multiple of 4 GiB.
        const UNCOUNTED: usize = (4 + 2 + 4) * MIB;
        for size in [KIB, 64 * KIB, 5 * MIB] {
            where_allowed(&size.to_string(), || {
                let mut blocks = Vec::with_capacity(70 * MIB / size);
                lock_future_memory()?;
                let footprint = Footprint::from_now();
                let assert_true = || {
                    let (held, resident) = (HEAP.stats().held_bytes(), footprint.bytes());
                    assert!(held.abs_diff(resident) < UNCOUNTED, "{resident}\n{}", HEAP.stats());
                };
                for nth in 0..70 * MIB / size {
                    blocks.push(Buffer::filled(size));
                    if nth % MIB.div_ceil(size) == 0 {
                        footprint.assert_under(150);
                    }
                }
                assert_true();
                blocks.drain(..blocks.len() - 1);
                HEAP.trim();
                assert_true();
                blocks.clear();
                HEAP.trim();
                assert_true();
                footprint.assert_under(8);
                Ok(())
            });
        }
    }
}
