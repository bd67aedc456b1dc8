//! The layouts that other allocators have got wrong. The model does most of the asserting.

use std::alloc::{GlobalAlloc, Layout, System};
use std::ptr::{self, NonNull};

use allocator_api2::alloc::Allocator;
use allocator_api2::boxed::Box;
use allocator_api2::vec::Vec as VecIn;

use crate::harness::forms::{Bound, Checks, FORMS, Family, Form};
use crate::harness::shadow::{Contents, Model, Via};
use crate::support::layout;

const MIB: usize = 1 << 20;
const LARGEST_CLASS: usize = 256 << 10;
const VIAS: [Via; 2] = [Via::Allocator, Via::GlobalAlloc];

pub fn on_forms(concerned: impl Fn(&Form) -> bool, test: impl Fn(&mut Model<'_>)) {
    FORMS.iter().filter(|form| concerned(form)).for_each(|form| form.run(&test));
}

pub fn is_unbounded(form: &Form) -> bool {
    form.bound == Bound::None
}

/// Steps of 8 to 128, eight to a doubling up to 4 KiB, and then four.
fn class_sizes() -> impl Iterator<Item = usize> {
    std::iter::successors(Some(8usize), |&size| {
        let steps = if size < 4096 { 8 } else { 4 };
        (size < LARGEST_CLASS).then(|| size + ((1 << size.ilog2()) / steps).max(8))
    })
}

#[test]
fn every_class_edge_at_every_alignment_is_aligned_and_disjoint() {
    on_forms(
        |_| true,
        |model| {
            // The other forms forward large blocks, or put them in the same classes as these.
            let thorough = ["PoolAlloc", "SyncPool"].contains(&model.form.name);
            let largest = if thorough { MIB } else { 8 << 10 };
            for align in (0..=21).map(|shift| 1 << shift) {
                let edges = class_sizes().take_while(|&edge| edge <= largest);
                let sizes = edges.flat_map(|edge| [edge - 1, edge, edge + 1]);
                for (size, via) in sizes.zip(VIAS.into_iter().cycle()) {
                    model.allocate(layout(size, align), via, Contents::Any);
                    // Alignment costs address space, which a 32-bit target has little of.
                    if model.live() * align > 64 * MIB {
                        model.free_all();
                    }
                }
                model.check();
                model.free_all();
            }
        },
    );
}

#[test]
fn the_documented_sizes_and_alignments_are_pooled_and_no_others() {
    let heap = ("PoolAlloc", blockpool::__testing::LARGEST_POOLED, 2 * MIB);
    for (name, largest, most_align) in [heap, ("Pool", MIB, 4096), ("SyncPool", MIB, 4096)] {
        on_forms(
            |form| form.name == name,
            |model| {
                let forwarded = model.heap.stats().forwarded_requests;
                for (size, align, pooled) in [
                    (largest, 1, true),
                    (largest + 1, 1, false),
                    (1, most_align, true),
                    (1, 2 * most_align, false),
                ] {
                    let block = model.allocate(layout(size, align), Via::Allocator, Contents::Any);
                    assert_eq!(block.unwrap().pooled, pooled, "{name}: {size}, {align}");
                }
                assert_eq!(model.heap.stats().forwarded_requests, forwarded + 2);
            },
        );
    }
}

#[test]
fn an_over_aligned_block_crosses_to_the_fallback_and_back() {
    on_forms(is_unbounded, |model| {
        for (align, via) in [8, 64, 4096, 64 << 10].into_iter().flat_map(|a| VIAS.map(|v| (a, v))) {
            model.allocate(layout(24, align), via, Contents::Any);
            for size in [5000, MIB, MIB + 1, 2 * MIB, MIB + 1, MIB, 100, 1] {
                let block = model.resize(0, 0, layout(size, align), Contents::Any).unwrap();
                assert!(size <= MIB || !block.pooled || model.form.family == Family::ProcessWide);
                model.check();
            }
            model.free_all();
        }
    });
}

#[test]
fn grow_and_shrink_honour_a_new_alignment_and_a_size_of_zero() {
    let layouts = [0, 1, 24, 200, 5000].map(|size| [1, 8, 64, 8192].map(|a| layout(size, a)));
    on_forms(
        |_| true,
        |model| {
            for &old in layouts.as_flattened() {
                for &new in layouts.as_flattened() {
                    // Two, since the first block of a span is aligned by luck.
                    for (fit, contents) in [(0, Contents::Any), (255, Contents::Zeroed)] {
                        if model.allocate(old, Via::Allocator, Contents::Any).is_some() {
                            model.resize(model.live() - 1, fit, new, contents);
                        }
                    }
                    model.free_all();
                }
                model.check();
            }
        },
    );
}

#[test]
fn empty_boxes_and_vectors_never_reach_the_pool_or_its_fallback() {
    on_forms(
        |_| true,
        |model| {
            let before = (model.heap.stats(), model.spy.calls());
            let allocator = model.heap.allocator();
            let unit = Box::new_in((), allocator);
            let slice = VecIn::<u64, _>::new_in(allocator).into_boxed_slice();
            let mut units = VecIn::new_in(allocator);
            units.extend([(); 100]);
            assert_eq!((model.heap.stats(), model.spy.calls()), before, "{}", model.form.name);
            drop((unit, slice, units));
            assert_eq!((model.heap.stats(), model.spy.calls()), before, "{}", model.form.name);
        },
    );
}

#[test]
fn zeroed_memory_is_zero_whatever_it_held_before() {
    on_forms(
        |_| true,
        |model| {
            for size in [3, 100, 5000, 100_000, MIB + 1] {
                for (via, trims) in VIAS.into_iter().flat_map(|via| [(via, false), (via, true)]) {
                    // A survivor keeps the chunk, so that the trim cannot just replace it.
                    model.allocate(layout(1, 1), via, Contents::Any);
                    if model.allocate(layout(size, 1), via, Contents::Any).is_some() {
                        model.free(model.live() - 1, 0);
                    }
                    if trims {
                        model.trim();
                    }
                    model.allocate(layout(size, 1), via, Contents::Zeroed);
                    model.free_all();
                }
                if model.allocate(layout(size, 1), Via::Allocator, Contents::Any).is_some() {
                    model.resize(0, 0, layout(size - 2, 1), Contents::Any);
                    model.resize(0, 0, layout(size, 1), Contents::Zeroed);
                    model.free_all();
                }
            }
        },
    );
}

#[test]
#[cfg(target_pointer_width = "64")]
fn sizes_near_the_maximum_fail_and_keep_the_old_block() {
    on_forms(
        |_| true,
        |model| {
            for (align, via) in
                [1, 16, 4096, 2 * MIB].into_iter().flat_map(|a| VIAS.map(|v| (a, v)))
            {
                model.allocate(layout(2, align), via, Contents::Any);
                model.allocate(layout(MIB + 1, align), via, Contents::Any);
                for short in [0, 1, 15, 16, 32, 64, 4096, 1 << 60] {
                    let huge = layout(isize::MAX as usize - (align - 1) - short, align);
                    for contents in [Contents::Any, Contents::Zeroed] {
                        assert!(model.allocate(huge, via, contents).is_none());
                    }
                    for index in 0..model.live() {
                        assert!(model.resize(index, 0, huge, Contents::Zeroed).is_none());
                    }
                }
                model.check();
                model.free_all();
            }
        },
    );
}

#[test]
fn growing_in_small_steps_copies_a_linear_total() {
    on_forms(is_unbounded, |model| {
        let (heap, name) = (&model.heap, model.form.name);
        let allocator = heap.allocator();
        let mut size = 8;
        let mut block = allocator.allocate(layout(size, 8)).unwrap().cast::<u8>();
        let mut copied = 0;
        while size < 16 * MIB {
            // Past the classes all plain forms do the same, so the others take longer strides.
            let every_step =
                cfg!(target_os = "linux") && ["PoolAlloc", "DebugAlloc"].contains(&name);
            let step = if every_step || size < 64 << 10 { 8 } else { size / 256 };
            // SAFETY: the block is live, and has the old layout.
            let grown = unsafe { allocator.grow(block, layout(size, 8), layout(size + step, 8)) };
            let grown = grown.unwrap().cast();
            // Whether the fallback's own realloc moves a block is its business.
            if grown != block && heap.owns(grown.as_ptr()) {
                copied += size;
            }
            (block, size) = (grown, size + step);
            assert!(copied <= 32 * size, "{name}: {copied} bytes copied on the way to {size}");
        }
        assert!(model.spy.granted().len() < 200, "{name} does not use the fallback's realloc");
        // SAFETY: the block is live, and has this layout.
        unsafe { allocator.deallocate(block, layout(size, 8)) };
    });
}

#[test]
fn resizing_within_a_class_stays_in_place() {
    on_forms(
        |form| ["PoolAlloc", "Pool", "SyncPool"].contains(&form.name),
        |model| {
            for via in VIAS {
                let is_used = |size: &usize| {
                    model.form.name == "Pool" || *size <= 24 || size.is_multiple_of(16)
                };
                let twin = |size| {
                    if model.form.name == "PoolAlloc" && size >= 4096 { size + 64 } else { size }
                };
                let sizes = Vec::from_iter(class_sizes().filter(is_used).map(twin));
                for (below, class) in std::iter::once(0).chain(sizes.clone()).zip(sizes) {
                    let start = model.allocate(layout(below + 1, 1), via, Contents::Any).unwrap();
                    if via == Via::Allocator && !cfg!(any(feature = "asan", feature = "valgrind")) {
                        assert_eq!(start.memory.len(), class);
                    }
                    for (size, stays) in [(class, true), (below + 1, true), (class + 1, false)] {
                        let block = model.resize(0, 0, layout(size, 1), Contents::Any).unwrap();
                        assert_eq!(block.start() == start.start(), stays, "{class} to {size}");
                    }
                    model.free_all();
                }
            }
        },
    );
}

#[test]
fn a_large_block_grows_and_shrinks_in_place_at_any_pooled_alignment() {
    on_forms(
        |form| ["PoolAlloc", "Pool", "SyncPool"].contains(&form.name),
        |model| {
            for (align, via) in [1, 64, 4096].into_iter().flat_map(|a| VIAS.map(|v| (a, v))) {
                let start = model.allocate(layout(MIB, align), via, Contents::Any).unwrap().start();
                for size in [MIB / 2 + 1, 300_000, 700_001, MIB] {
                    let block = model.resize(0, 0, layout(size, align), Contents::Zeroed).unwrap();
                    let may_move = cfg!(any(feature = "asan", feature = "valgrind"));
                    assert!(block.start() == start || may_move, "{}: {size}", model.form.name);
                    model.check();
                }
                model.free_all();
            }
        },
    );
}

#[test]
fn a_buffer_serves_whatever_fits() {
    let mut memory = vec![std::mem::MaybeUninit::uninit(); 16 * MIB];
    let pool = blockpool::Pool::new_in(blockpool::backing::Buffer::new(&mut memory));
    for (size, align) in
        [(2 * MIB, 1), (15 * MIB, 8), (100, 4 * MIB), (MIB + 1, 8192), (15 * MIB, 1)]
    {
        let block = pool.allocate(layout(size, align)).unwrap().cast::<u8>();
        assert!(pool.owns(block.as_ptr()) && block.addr().get().is_multiple_of(align));
        assert_eq!(pool.audit(), Ok(()));
        // SAFETY: the block is live, and has this layout.
        unsafe { pool.deallocate(block, layout(size, align)) };
    }
    assert!(pool.allocate(layout(16 * MIB, 1)).is_err());
}

#[test]
fn a_fixed_block_is_resized_in_place_while_the_layout_fits() {
    on_forms(
        |form| form.family == Family::Fixed,
        |model| {
            let start = model.allocate(layout(1, 1), Via::Allocator, Contents::Any).unwrap();
            for size in [3, 2] {
                let block = model.resize(0, 0, layout(size, 1), Contents::Zeroed).unwrap();
                assert_eq!(block.start(), start.start(), "{}", model.form.name);
            }
        },
    );
}

#[test]
fn a_chunk_is_owned_from_its_first_byte_to_its_last() {
    on_forms(
        |form| form.family != Family::ProcessWide && is_unbounded(form),
        |model| {
            while model.heap.stats().chunks < 3 {
                model.allocate(layout(100, 1), Via::Allocator, Contents::Any);
            }
            let chunks = model.spy.granted();
            let chunks = chunks.iter().map(|&(start, layout)| start..start + layout.size());
            for chunk in chunks.clone() {
                for address in [chunk.start - 1, chunk.start, chunk.end - 1, chunk.end] {
                    let owned = model.heap.owns(ptr::without_provenance(address));
                    let inside = chunks.clone().any(|chunk| chunk.contains(&address));
                    assert_eq!(owned, inside, "{}: {address:#x}, {chunk:x?}", model.form.name);
                }
            }
        },
    );
}

#[test]
fn the_process_wide_heap_owns_exactly_its_chunk() {
    on_forms(
        |form| form.family == Family::ProcessWide,
        |model| {
            let block = model.allocate(layout(8, 8), Via::GlobalAlloc, Contents::Any).unwrap();
            let stats = model.heap.stats();
            // Targets that cannot map memory have no chunks.
            if stats.chunks == 1 {
                // The first block follows the header, which leaves a whole huge page.
                let len = stats.reserved_bytes;
                let start = block.start().addr() / (32 << 10) * (32 << 10) + 2 * MIB - len;
                let owned = [start - 1, start, start + len - 1, start + len]
                    .map(|address| model.heap.owns(ptr::without_provenance(address)));
                assert_eq!(owned, [false, true, true, false]);
            }
        },
    );
}

#[test]
fn no_other_address_is_owned() {
    let other = blockpool::Pool::new();
    let (theirs, on_heap, on_stack) = (Box::new_in(0u8, &other), std::boxed::Box::new(0u8), 0u8);
    on_forms(
        |_| true,
        |model| {
            let foreign = [&raw const *theirs, &raw const *on_heap, &raw const on_stack];
            let far = [0, 1, 4096, usize::MAX / 2, usize::MAX].map(ptr::without_provenance);
            let owns_none = |model: &Model<'_>| {
                foreign.iter().chain(&far).all(|&address| !model.heap.owns(address))
            };
            assert!(owns_none(model), "{}, unused", model.form.name);
            let block = model.allocate(layout(1, 1), Via::Allocator, Contents::Any).unwrap();
            assert!(block.pooled && owns_none(model), "{}", model.form.name);
            // These share their low bits, and so any table's index, with the block.
            for bit in (0..usize::BITS).skip(36) {
                assert!(!model.heap.owns(block.start().map_addr(|address| address ^ 1 << bit)));
            }
        },
    );
}

#[test]
fn a_block_from_the_fallback_may_be_freed_or_reallocated() {
    // An owned pool that records every block knows that these are not its own.
    let accepts = |form: &Form| form.family == Family::ProcessWide || form.checks != Checks::Full;
    on_forms(
        |form| is_unbounded(form) && form.family != Family::Fixed && accepts(form),
        |model| {
            let Some(heap) = model.heap.global() else { return };
            let process_wide = model.form.family == Family::ProcessWide;
            let fallback: &dyn GlobalAlloc = if process_wide { &System } else { model.spy };
            let sizes = [1, 64, 5000, MIB + 1];
            for old in sizes.into_iter().flat_map(|size| [layout(size, 1), layout(size, 256)]) {
                // SAFETY: no size is zero, and each block is used within its size and freed once.
                unsafe {
                    heap.dealloc(NonNull::new(fallback.alloc(old)).unwrap().as_ptr(), old);
                    for size in sizes {
                        let block = NonNull::new(fallback.alloc(old)).unwrap();
                        block.write_bytes(7, old.size());
                        let moved = NonNull::new(heap.realloc(block.as_ptr(), old, size)).unwrap();
                        let kept = NonNull::slice_from_raw_parts(moved, size.min(old.size()));
                        assert!(kept.as_ref().iter().all(|&byte| byte == 7));
                        assert_eq!(moved.addr().get() % old.align(), 0);
                        let new = Layout::from_size_align(size, old.align()).unwrap();
                        heap.dealloc(moved.as_ptr(), new);
                    }
                }
            }
        },
    );
}
