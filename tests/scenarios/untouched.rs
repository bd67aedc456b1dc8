//! Memory that nobody has touched costs nothing.

use crate::buffer::Buffer;
use crate::sandbox::native;
use crate::support::proc::{field, page_faults};
use crate::watch::{Footprint, where_allowed};
use crate::{KIB, MIB};

/// Writes 100 bytes of each buffer. It fails as soon as that has cost too much.
fn barely_use(count: usize, make: impl Fn() -> Buffer, footprint: &Footprint, most: usize) {
    let buffers = (0..count).map(|_| make().written(100)).inspect(|_| footprint.assert_under(most));
    drop(Vec::from_iter(buffers));
}

#[test]
fn buffers_that_are_barely_used_stay_small_when_new_and_when_reused() {
    // A 32-bit process has no room for more.
    let count = |most: usize, size: usize| most.min(1024 * MIB / size);
    for (size, most) in [(64 * KIB, 32), (256 * KIB, 32), (MIB, 32), (3 * MIB, 32), (8 * MIB, 64)] {
        for (name, make) in [("zeroed", Buffer::zeroed as fn(_) -> _), ("plain", Buffer::untouched)]
        {
            where_allowed(&format!("{size}, {name}"), || {
                native()?;
                let footprint = Footprint::from_now();
                // A block of a size class is zeroed by writing it, once it has been used.
                let rounds = if name == "zeroed" && size <= 256 * KIB { 1 } else { 3 };
                (0..rounds)
                    .for_each(|_| barely_use(count(1000, size), || make(size), &footprint, most));
                Ok(())
            });
        }
    }
}

#[test]
fn a_program_that_stops_filling_its_buffers_soon_stops_paying_for_them() {
    for size in [256 * KIB, MIB, 2 * MIB, 8 * MIB] {
        where_allowed(&size.to_string(), || {
            native()?;
            let _full = Buffer::many(96 * MIB, size);
            barely_use(800 * MIB / size, || Buffer::zeroed(size), &Footprint::from_now(), 48);
            Ok(())
        });
    }
}

#[test]
fn a_vector_that_grew_leaves_no_huge_pages_to_later_buffers() {
    where_allowed("isolated", || {
        native()?;
        let (footprint, mut vector) = (Footprint::from_now(), Buffer::filled(24));
        while vector.size() < 24 * MIB {
            vector.extend_to(2 * vector.size());
        }
        drop(vector);
        // How much one step releases depends on the load.
        crate::HEAP.trim();
        let _buffers = [2 * MIB; 11].map(|size| Buffer::untouched(size).written(100));
        footprint.assert_under(10);
        Ok(())
    });
}

#[test]
#[cfg(target_pointer_width = "64")]
fn a_free_does_the_same_work_in_a_heap_of_any_size() {
    use blockpool::__testing::lock_counts;

    use crate::HEAP;
    use crate::watch::Purges;

    where_allowed("isolated", || {
        native()?;
        crate::sandbox::grants_addresses(160 << 30)?;
        let footprint = Footprint::from_now();
        let work_to_free = |count: usize| {
            let mut buffers = Vec::with_capacity(count);
            for nth in 0..count {
                buffers.push(Buffer::untouched(MIB));
                if nth % 128 == 0 {
                    // The records of a slice are a 400th of it.
                    footprint.assert_under(16 + nth / 256);
                }
            }
            assert_eq!(HEAP.stats().forwarded_requests, 0);
            let before = lock_counts().page_heaps;
            let purges = Purges::during(|| drop(buffers));
            let work = purges.calls + lock_counts().page_heaps - before;
            HEAP.trim();
            work as f64 / count as f64
        };
        let (small, large) = (work_to_free(4 << 10), work_to_free(128 << 10));
        assert!(large < 1.5 * small, "{small} calls and locks for each free, and then {large}");
        Ok(())
    });
}

#[test]
fn a_zeroed_buffer_that_is_partly_written_stops_faulting() {
    where_allowed("isolated", || {
        native()?;
        let rounds = |count| (0..count).for_each(|_| drop(Buffer::zeroed(MIB).written(400 * KIB)));
        rounds(5);
        let before = page_faults();
        rounds(500);
        // A stall of the machine can cost a round.
        assert!(page_faults() - before < 1000, "{}", page_faults() - before);
        Ok(())
    });
}

#[test]
fn buffers_that_are_filled_get_huge_pages() {
    for size in [64 * KIB, MIB] {
        where_allowed(&size.to_string(), || {
            native()?;
            let huge_bytes = || field("self/smaps_rollup", "AnonHugePages:") * KIB;
            let _small = Buffer::many(8 * MIB, KIB);
            let before =
                Some(huge_bytes()).filter(|&bytes| bytes > 0).ok_or("there are no huge pages")?;
            let _buffers = Buffer::many(48 * MIB, size);
            assert!(huge_bytes() > before + 24 * MIB, "{}", huge_bytes());
            Ok(())
        });
    }
}
