//! A record of memory that has since gone to someone else raises no alarm.
//!
//! These need the system allocator to put a block where a payload was. glibc maps blocks of such an
//! alignment from the top down, so one that is shorter by the front fencepost starts there.

use std::alloc::{GlobalAlloc, Layout, System};
use std::mem::{self, MaybeUninit};
use std::slice;

use blockpool::backing::Buffer;
use blockpool::{DebugAlloc, DebugFixedPool, DebugOptions, FixedOptions, Local};

use crate::forms::{RECORDING, kinds};
use crate::support::{child, layout};

const ALIGN: usize = 128 << 20;
/// Leaves the huge fenceposts untouched.
const OPTIONS: DebugOptions = RECORDING.fencepost(b"");

fn free_a_system_block_at(address: *mut u8, own: Layout, heap: &DebugAlloc) {
    // SAFETY: the size is not zero, and the heap takes the system allocator's blocks.
    unsafe {
        let block = System.alloc(own);
        assert!(block == address || child::is_emulated(), "the address was not reused");
        heap.dealloc(block, own);
    }
    assert_eq!(kinds(), []);
}

#[test]
fn a_released_record_is_no_double_free() {
    child::isolated(|| {
        let (heap, own) = (DebugAlloc::with_options(OPTIONS), layout(100, ALIGN));
        // SAFETY: the size is not zero, and the block is live.
        let released = unsafe {
            let block = heap.alloc(own);
            heap.dealloc(block, own);
            block
        };
        heap.trim();
        free_a_system_block_at(released, own, &heap);
    });
}

#[test]
fn a_forgotten_pool_has_no_claim_to_its_buffer() {
    child::isolated(|| {
        let whole = layout(2 * ALIGN + 100, ALIGN);
        // SAFETY: the memory is ours until it is freed, and by then the pool's borrow has ended.
        let stale = unsafe {
            let start = System.alloc(whole);
            let memory = slice::from_raw_parts_mut(start.cast::<MaybeUninit<u8>>(), whole.size());
            let options = FixedOptions::new(layout(100, ALIGN), 1);
            let pool =
                DebugFixedPool::<Local, _>::with_options_in(options, OPTIONS, Buffer::new(memory));
            let block = pool.as_ref().unwrap().allocate_block().unwrap();
            mem::forget(pool);
            System.dealloc(start, whole);
            block.as_ptr()
        };
        let heap = DebugAlloc::with_options(OPTIONS);
        free_a_system_block_at(stale, layout(ALIGN + 100, ALIGN), &heap);
    });
}
