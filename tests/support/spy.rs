//! A backing that keeps exact books, and refuses on demand.

use std::alloc::{GlobalAlloc, Layout, System};
use std::collections::BTreeMap;
use std::ptr;
use std::sync::{Mutex, MutexGuard};

/// No test needs more, and a 32-bit system might grant it.
const MOST_BYTES: usize = 1 << 30;
/// New memory is dirtied this far, so that zeros in it are never luck.
const DIRTY_BYTES: usize = 2 << 20;

type Refusal = Box<dyn FnMut(usize, usize) -> bool + Send>;

#[derive(Default)]
struct Books {
    live: BTreeMap<usize, Layout>,
    held: usize,
    granted: Vec<(usize, Layout)>,
    calls: usize,
    strays: usize,
    refusal: Option<Refusal>,
}

impl Books {
    fn refuses(&mut self, size: usize) -> bool {
        self.calls += 1;
        size > MOST_BYTES || self.refusal.as_mut().is_some_and(|refusal| refusal(size, self.held))
    }

    fn enter(&mut self, ptr: *mut u8, layout: Layout) {
        self.live.insert(ptr.addr(), layout);
        self.held += layout.size();
    }

    /// An allocator may not unwind, so a bad free is only counted, for `Drop` to fail on.
    fn strike(&mut self, ptr: *mut u8, layout: Layout) -> bool {
        let known = self.live.get(&ptr.addr()) == Some(&layout);
        if known {
            self.live.remove(&ptr.addr());
            self.held -= layout.size();
        } else {
            self.strays += 1;
        }
        known
    }
}

/// Dropping it asserts that all its memory came back, each block with its own layout.
#[derive(Default)]
pub struct Spy(Mutex<Books>);

impl Spy {
    fn books(&self) -> MutexGuard<'_, Books> {
        self.0.lock().unwrap()
    }

    /// `refusal` is given the size asked for and the bytes held, and must not panic.
    pub fn refuse(&self, refusal: impl FnMut(usize, usize) -> bool + Send + 'static) {
        self.books().refusal = Some(Box::new(refusal));
    }

    pub fn relent(&self) {
        self.books().refusal = None;
    }

    /// The bytes that are out.
    pub fn held(&self) -> usize {
        self.books().held
    }

    /// Calls of every kind, refused ones included.
    pub fn calls(&self) -> usize {
        self.books().calls
    }

    /// The address and layout of every allocation so far, in order. Reallocations are not listed.
    pub fn granted(&self) -> Vec<(usize, Layout)> {
        self.books().granted.clone()
    }

    pub fn granted_sizes(&self) -> Vec<usize> {
        self.granted().iter().map(|(_, layout)| layout.size()).collect()
    }
}

impl Drop for Spy {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            let books = self.books();
            assert_eq!(books.strays, 0, "the backing was given blocks that are not its own");
            assert!(books.live.is_empty(), "leaked from the backing: {:x?}", books.live);
        }
    }
}

// SAFETY: each method fails or forwards to `System`, which gets back only its own blocks.
unsafe impl GlobalAlloc for Spy {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let mut books = self.books();
        if books.refuses(layout.size()) {
            return ptr::null_mut();
        }
        // SAFETY: the same contract.
        let ptr = unsafe { System.alloc(layout) };
        if !ptr.is_null() {
            // SAFETY: the block is new, and at least this long.
            unsafe { ptr.write_bytes(0xa5, layout.size().min(DIRTY_BYTES)) };
            books.enter(ptr, layout);
            books.granted.push((ptr.addr(), layout));
        }
        ptr
    }

    unsafe fn dealloc(&self, ptr: *mut u8, layout: Layout) {
        let mut books = self.books();
        books.calls += 1;
        if books.strike(ptr, layout) {
            // SAFETY: the books show that the block is `System`'s, with this layout.
            unsafe { System.dealloc(ptr, layout) };
        }
    }

    unsafe fn realloc(&self, ptr: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        let mut books = self.books();
        if books.refuses(new_size) || !books.strike(ptr, layout) {
            return ptr::null_mut();
        }
        // SAFETY: as in `dealloc`, and the caller vouches for the new size.
        let (moved, new) = unsafe {
            let new = Layout::from_size_align_unchecked(new_size, layout.align());
            (System.realloc(ptr, layout, new_size), new)
        };
        if moved.is_null() {
            books.enter(ptr, layout)
        } else {
            books.enter(moved, new)
        }
        moved
    }
}
