//! Large blocks get the always-on checks, whatever has become of their memory.

use std::alloc::GlobalAlloc;
use std::sync::Mutex;

use blockpool::__testing::LARGEST_POOLED;
use blockpool::{MisuseKind, OnMisuse};

use crate::support::child::isolated_case;
use crate::support::layout;
use crate::{HEAP, KIB, MIB};

const SIZES: [usize; 5] = [257 * KIB, MIB + 1, 2 * MIB, 8 * MIB, LARGEST_POOLED];

static REPORTS: Mutex<Vec<(MisuseKind, usize)>> = Mutex::new(Vec::new());

fn for_each_size(test: impl Fn(usize)) {
    for size in SIZES {
        isolated_case(size, || {
            HEAP.set_on_misuse(OnMisuse::Call(|report| {
                REPORTS.lock().unwrap().push((report.kind, report.address));
            }));
            test(size);
            // SAFETY: there is no other thread.
            assert_eq!((unsafe { HEAP.audit() }, HEAP.stats().live_blocks), (Ok(()), 0));
        });
    }
}

fn allocate(size: usize) -> *mut u8 {
    // SAFETY: no test asks for a size of zero.
    let block = unsafe { HEAP.alloc(layout(size, 1)) };
    assert!(HEAP.owns(block));
    block
}

/// # Safety
/// The heap rejects a free of this pointer and size.
#[track_caller]
unsafe fn assert_rejected(pointer: *mut u8, size: usize, kind: MisuseKind) {
    // Otherwise the system allocator would get it.
    assert!(HEAP.owns(pointer));
    // SAFETY: passed on to the caller.
    unsafe {
        HEAP.dealloc(pointer, layout(size, 1));
        assert!(HEAP.realloc(pointer, layout(size, 1), size + MIB).is_null());
    }
    assert_eq!(std::mem::take(&mut *REPORTS.lock().unwrap()), [(kind, pointer.addr()); 2]);
}

#[test]
fn a_wrong_size_or_an_interior_pointer_is_rejected() {
    for_each_size(|size| {
        let block = allocate(size);
        // SAFETY: only the last free is of the block's start and size.
        unsafe {
            for wrong in [16, 200 * KIB, size - 32 * KIB, size + 32 * KIB, LARGEST_POOLED + MIB] {
                assert_rejected(block, wrong, MisuseKind::WrongClass);
            }
            for offset in [1, 4 * KIB, 32 * KIB, size - 1] {
                assert_rejected(block.add(offset), size, MisuseKind::OffBoundary);
            }
            HEAP.dealloc(block, layout(size, 1));
        }
    });
}

#[test]
fn the_size_from_before_a_resize_in_place_is_wrong() {
    for_each_size(|size| {
        let (larger, smaller) = (size.max(MIB), size.max(MIB) / 2);
        let block = allocate(larger);
        // SAFETY: the block is resized and freed with the size that it has.
        unsafe {
            assert_eq!(HEAP.realloc(block, layout(larger, 1), smaller), block);
            assert_rejected(block, larger, MisuseKind::WrongClass);
            HEAP.dealloc(block, layout(smaller, 1));
        }
    });
}

#[test]
fn a_second_free_is_rejected_although_the_first_emptied_the_chunk() {
    for_each_size(|size| {
        let blocks = [size; 3].map(allocate);
        // SAFETY: each block is freed once, and its memory is not used again.
        unsafe {
            blocks.iter().for_each(|&block| HEAP.dealloc(block, layout(size, 1)));
            blocks.iter().for_each(|&block| assert_rejected(block, size, MisuseKind::DoubleFree));
        }
    });
}
