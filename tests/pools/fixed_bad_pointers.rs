//! A pointer that is not a live block leaves a `FixedPool` bit for bit as it was.

use std::alloc::{GlobalAlloc, Layout};
use std::mem::MaybeUninit;
use std::ptr::{self, NonNull};
use std::sync::Mutex;

use allocator_api2::alloc::Allocator;
use blockpool::MisuseKind::{DoubleFree, InvalidPointer, NotAllocated, OffBoundary, WrongPool};
use blockpool::{FixedOptions, FixedPool, Threading};

use crate::fixed::{BLOCK, give, take};
use crate::support::spy::Spy;

for_policies!([local = Local, locked = Locked, lock_free = LockFree]:
    every_shape_is_rejected_in_every_chunk,
);

const GUARD: usize = 128;

/// Leaves a gap on both sides of each chunk, so that its neighbours are never another chunk, and
/// keeps the pointers that it takes to read them all.
#[derive(Default)]
struct Spaced {
    spy: Spy,
    chunks: Mutex<Vec<NonNull<[u8]>>>,
}

impl Spaced {
    fn padded(layout: Layout) -> Layout {
        crate::support::layout(layout.size() + 2 * GUARD, GUARD)
    }

    /// # Safety
    /// No chunk has been released.
    unsafe fn snapshot(&self) -> Vec<Vec<u8>> {
        let chunks = self.chunks.lock().unwrap();
        // SAFETY: the chunks are live. `Spy` initialised them, and descriptors have no padding.
        chunks.iter().map(|chunk| unsafe { chunk.as_ref() }.to_vec()).collect()
    }
}

// SAFETY: each block is the middle of a larger one of `Spy`'s, and the alignments here divide `GUARD`.
unsafe impl GlobalAlloc for Spaced {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let padded = Self::padded(layout);
        // SAFETY: the size is not zero.
        let Some(start) = NonNull::new(unsafe { self.spy.alloc(padded) }) else {
            return ptr::null_mut();
        };
        self.chunks.lock().unwrap().push(NonNull::slice_from_raw_parts(start, padded.size()));
        start.as_ptr().wrapping_add(GUARD)
    }

    unsafe fn dealloc(&self, ptr: *mut u8, layout: Layout) {
        // SAFETY: `Spy` frees only what its books list.
        unsafe { self.spy.dealloc(ptr.wrapping_sub(GUARD), Self::padded(layout)) };
    }
}

fn every_shape_is_rejected_in_every_chunk<P: Threading>() {
    let backing = Spaced::default();
    let options = FixedOptions::new(BLOCK, 4).growth_factor(2).unwrap();
    let pool = FixedPool::<P, _>::with_options_in(options, &backing).unwrap();
    let blocks = take(&pool, 12);
    let freed = [blocks[1], blocks[9], blocks[5]];
    // SAFETY: the blocks are live.
    unsafe { give(&pool, &freed) };

    let other = FixedPool::new(BLOCK, 1).unwrap();
    let (mut on_stack, mut on_heap) = (MaybeUninit::<[u64; 8]>::uninit(), Box::new([0u64; 8]));
    let highest = if usize::BITS > 32 { InvalidPointer } else { WrongPool };
    let mut shapes = vec![
        (ptr::null_mut(), InvalidPointer),
        (ptr::without_provenance_mut(8), InvalidPointer),
        (ptr::without_provenance_mut(usize::MAX), highest),
        (on_stack.as_mut_ptr().cast(), WrongPool),
        (on_heap.as_mut_ptr().cast(), WrongPool),
        (other.allocate_block().unwrap().as_ptr(), WrongPool),
        (blocks[5].as_ptr(), DoubleFree),
        (blocks[11].as_ptr().wrapping_add(BLOCK.size()), NotAllocated),
    ];
    let chunks = backing.chunks.lock().unwrap().clone();
    assert_eq!(chunks.len(), 3);
    for (chunk, capacity) in chunks.into_iter().zip([4, 4, 8]) {
        let at = |offset: usize| chunk.cast::<u8>().as_ptr().wrapping_add(offset);
        let (blocks_end, end) = (GUARD + capacity * BLOCK.size(), chunk.len() - GUARD);
        let outside = [GUARD - BLOCK.size(), GUARD - 1, end, end + BLOCK.size()];
        shapes.extend(outside.map(|offset| (at(offset), WrongPool)));
        let inside = (GUARD..blocks_end).filter(|offset| offset % BLOCK.size() != 0);
        shapes.extend(inside.map(|offset| (at(offset), OffBoundary)));
        shapes.extend((blocks_end..end).map(|offset| (at(offset), NotAllocated)));
    }

    let mut expected = pool.stats();
    // SAFETY: the pool is never trimmed.
    let snapshot = || (unsafe { backing.snapshot() }, backing.spy.calls());
    let before = snapshot();
    for (ptr, kind) in shapes {
        assert_eq!(pool.owns(ptr), !matches!(kind, InvalidPointer | WrongPool), "{kind:?}");
        // SAFETY: these are the shapes that the pool promises to reject.
        assert_eq!(unsafe { pool.free_block(ptr) }, Err(kind));
        expected.rejected_frees += 1;
        if let Some(ptr) = NonNull::new(ptr) {
            // SAFETY: as above. With a layout that fits a block, none may be forwarded either.
            unsafe {
                pool.deallocate(ptr, BLOCK);
                assert!(pool.grow(ptr, BLOCK, Layout::new::<[u64; 9]>()).is_err());
            }
            expected.rejected_frees += 2;
        }
        assert!(snapshot() == before, "{kind:?} changed the pool");
        assert_eq!(pool.stats(), expected);
    }
    assert!(take(&pool, 3).iter().eq(freed.iter().rev()), "the free list is as it was");
}
