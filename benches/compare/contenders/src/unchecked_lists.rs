//! One thread-local free list per size class, with no checks, no bounds and no way back.
//!
//! A block stays with the thread that freed it and is lost when that thread exits, so the heap
//! grows without bound under thread churn or one-way traffic. This is a yardstick, not a peer.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::ptr;

/// The step between small classes, and the alignment of every block.
const GRANULE: usize = 16;
/// Classes go up by `GRANULE` to here, and double from here.
const LARGEST_SMALL: usize = 1024;
const LARGEST_CLASS: usize = 1 << 20;
const CLASS_COUNT: usize = class_of(LARGEST_CLASS) + 1;
const CHUNK: Layout = Layout::new::<Chunk>();

#[repr(align(16))]
struct Chunk(#[expect(dead_code, reason = "only the layout is used")] [u8; 4 * LARGEST_CLASS]);

thread_local! {
    static FREE_LISTS: [Cell<*mut u8>; CLASS_COUNT] =
        const { [const { Cell::new(ptr::null_mut()) }; CLASS_COUNT] };
    /// The start and length of what is left of this thread's newest chunk.
    static UNCARVED: Cell<(*mut u8, usize)> = const { Cell::new((ptr::null_mut(), 0)) };
}

#[inline]
fn is_pooled(layout: Layout) -> bool {
    layout.size() <= LARGEST_CLASS && layout.align() <= GRANULE
}

#[inline]
const fn class_of(size: usize) -> usize {
    if size <= LARGEST_SMALL {
        size.div_ceil(GRANULE)
    } else {
        LARGEST_SMALL / GRANULE + 1 + ((size - 1) / LARGEST_SMALL).ilog2() as usize
    }
}

/// `LocalKey::with` is not marked `#[inline]`, and can leave a call on the fast path.
#[inline]
fn with_list<T>(layout: Layout, action: impl FnOnce(&Cell<*mut u8>) -> T) -> T {
    FREE_LISTS.try_with(|lists| action(&lists[class_of(layout.size())])).unwrap()
}

#[cold]
fn carve(size: usize) -> *mut u8 {
    let block_size = if size <= LARGEST_SMALL {
        size.next_multiple_of(GRANULE)
    } else {
        size.next_power_of_two()
    };
    let (mut start, mut length) = UNCARVED.get();
    if length < block_size {
        // SAFETY: `CHUNK` has a non-zero size.
        (start, length) = (unsafe { System.alloc(CHUNK) }, CHUNK.size());
        if start.is_null() {
            return start;
        }
    }
    UNCARVED.set((start.wrapping_add(block_size), length - block_size));
    start
}

pub struct UncheckedLists;

// SAFETY: a block is carved once, aligned to `GRANULE` and large enough for its whole class, from
// a chunk that is never freed; it is on one list at most, and only while free. Other layouts go
// to `System` for both allocation and free.
unsafe impl GlobalAlloc for UncheckedLists {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if !is_pooled(layout) {
            // SAFETY: the caller promises a non-zero size.
            return unsafe { System.alloc(layout) };
        }
        with_list(layout, |list| {
            let block = list.get();
            if block.is_null() {
                return carve(layout.size());
            }
            // SAFETY: `dealloc` stored a link in the first word of every listed block.
            list.set(unsafe { block.cast::<*mut u8>().read() });
            block
        })
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        if !is_pooled(layout) {
            // SAFETY: `alloc` took blocks of this layout from `System`.
            return unsafe { System.dealloc(block, layout) };
        }
        with_list(layout, |list| {
            let next = list.replace(block);
            // SAFETY: the caller gives up the block, whose size and alignment are at least `GRANULE`.
            unsafe { block.cast::<*mut u8>().write(next) };
        });
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, old: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: the caller promises that `new_size` is valid with the old alignment.
        let new = unsafe { Layout::from_size_align_unchecked(new_size, old.align()) };
        match (is_pooled(old), is_pooled(new)) {
            (true, true) if class_of(old.size()) == class_of(new_size) => block,
            // SAFETY: the block came from `System`, and the caller's promises carry over.
            (false, false) => unsafe { System.realloc(block, old, new_size) },
            // SAFETY: `new_size` is non-zero; the two blocks are live, distinct and hold the
            // copied length; the old one came from this allocator with layout `old`.
            _ => unsafe {
                let moved = self.alloc(new);
                if !moved.is_null() {
                    ptr::copy_nonoverlapping(block, moved, old.size().min(new_size));
                    self.dealloc(block, old);
                }
                moved
            },
        }
    }
}
