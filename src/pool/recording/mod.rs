//! An owned pool's backing, with a record of the blocks that were forwarded to it.
//!
//! The record is kept apart from the blocks, since a pointer that is freed may be anyone's, and a
//! block that outlives its pool must be the backing's own, with no header.

mod table;

use core::alloc::{GlobalAlloc, Layout};
use core::panic::UnwindSafe;
use core::ptr::{self, NonNull};
use core::sync::atomic::AtomicPtr;
use core::sync::atomic::Ordering::{AcqRel, Acquire};

use table::{Entry, Table};

use crate::memory::Lock;
use crate::pool::backing::Backing;
use crate::pool::backing::sealed::Source;
use crate::route::Fallback;

/// Invariant: `table` is null until a block is forwarded, and then owns a value in `own_memory`.
/// Each entry is a live block of the backing's fallback.
pub(super) struct Recording<B: Backing> {
    backing: B,
    table: AtomicPtr<Lock<Table>>,
}

const TABLE: Layout = Layout::new::<Lock<Table>>();

// Nothing unwinds while the table is locked.
impl<B: Backing + UnwindSafe> UnwindSafe for Recording<B> {}

impl<B: Backing> Recording<B> {
    pub(super) const fn new(backing: B) -> Self {
        Self { backing, table: AtomicPtr::new(ptr::null_mut()) }
    }

    /// The system allocator where there is one, so that a backing sees only chunks and blocks.
    fn own_memory(&self) -> Option<&impl GlobalAlloc> {
        #[cfg(feature = "std")]
        return Some(&crate::memory::os::SystemAllocator);
        #[cfg(not(feature = "std"))]
        self.backing.fallback()
    }

    fn table(&self) -> Option<&Lock<Table>> {
        // SAFETY: the struct's invariant.
        unsafe { self.table.load(Acquire).as_ref() }
    }

    #[cold]
    fn make_table(&self) -> Option<&Lock<Table>> {
        let memory = self.own_memory()?;
        // SAFETY: the size is not zero. If another thread's table is first, ours goes back unused.
        unsafe {
            let new = NonNull::new(memory.alloc(TABLE))?.cast();
            new.write(Lock::new(Table::EMPTY));
            if self.table.compare_exchange(ptr::null_mut(), new.as_ptr(), AcqRel, Acquire).is_err()
            {
                memory.dealloc(new.cast().as_ptr(), TABLE);
            }
        }
        self.table()
    }

    /// Grows the table with no lock held, since its memory may be the backing's.
    fn reserve(&self, table: &Lock<Table>) -> Option<()> {
        let memory = self.own_memory()?;
        loop {
            let Err(count) = table.lock().reserve() else { return Some(()) };
            // SAFETY: the count is from `reserve`, and all slots come from this allocator.
            unsafe {
                let larger = Table::with_slots(count, memory)?;
                let left_over = table.lock().grow_into(larger);
                left_over.free(memory);
            }
        }
    }

    /// Runs a request for a block of `layout`, in place of the one at `old` unless that is null.
    fn record(&self, old: *mut u8, layout: Layout, request: impl FnOnce() -> *mut u8) -> *mut u8 {
        let attempt = || {
            let table = self.table().or_else(|| self.make_table())?;
            // The entry goes first, since another thread may be given the old address.
            let replaced = table.lock().take(old.addr());
            if replaced.is_none() {
                self.reserve(table)?;
            }
            let start = NonNull::new(request());
            match start.map(|start| Entry { start, layout, ends_with_pool: false }).or(replaced) {
                Some(entry) => table.lock().insert(entry),
                None => table.lock().unreserve(),
            }
            start
        };
        attempt().map_or(ptr::null_mut(), NonNull::as_ptr)
    }

    /// Has the forwarded block that `address` is in freed when the pool is dropped.
    #[cold]
    pub(super) fn free_on_drop(&self, address: usize) {
        if let Some(mut table) = self.table().map(Lock::lock)
            && let Some(entry) = table.holding(address)
        {
            entry.ends_with_pool = true;
        }
    }

    /// Frees every forwarded block, and returns how many bytes.
    #[inline]
    pub(super) fn free_forwarded(&mut self) -> usize {
        if self.table().is_some() { self.forget_all(|_| true) } else { 0 }
    }

    /// Empties the record. Frees the blocks that are `chosen`, and returns how many bytes.
    fn forget_all(&mut self, chosen: fn(&Entry) -> bool) -> usize {
        let mut bytes = 0;
        if let (Some(table), Some(fallback)) = (self.table(), self.backing.fallback()) {
            // The backing must not run under the lock, and no other thread can miss the table.
            let mut entries = core::mem::replace(&mut *table.lock(), Table::EMPTY);
            entries.drain(|entry| {
                if chosen(&entry) {
                    // SAFETY: the struct's invariant, and the entry is gone.
                    unsafe { fallback.dealloc(entry.start.as_ptr(), entry.layout) };
                    bytes += entry.layout.size();
                }
            });
            *table.lock() = entries;
        }
        bytes
    }
}

// SAFETY: all memory is the backing's, and so are the promises.
unsafe impl<B: Backing> Source for Recording<B> {
    const PERMANENT: bool = B::PERMANENT;
    const GROWS: bool = B::GROWS;

    #[inline]
    fn fallback(&self) -> Option<&impl GlobalAlloc> {
        self.backing.fallback().map(|_| self)
    }

    #[inline]
    fn sole_chunk(&self, align: usize) -> Option<usize> {
        self.backing.sole_chunk(align)
    }

    unsafe fn acquire(&self, layout: Layout) -> Option<NonNull<u8>> {
        // SAFETY: passed on to the caller.
        unsafe { self.backing.acquire(layout) }
    }

    unsafe fn release(&self, chunk: NonNull<u8>, layout: Layout) {
        // SAFETY: passed on to the caller.
        unsafe { self.backing.release(chunk, layout) }
    }
}

impl<B: Backing> Fallback for Recording<B> {
    fn may_have_served(&self, address: usize) -> bool {
        self.table().is_some_and(|table| table.lock().contains(address))
    }
}

// SAFETY: each method fails or forwards to the backing's fallback.
unsafe impl<B: Backing> GlobalAlloc for Recording<B> {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let Some(fallback) = self.backing.fallback() else { return ptr::null_mut() };
        // SAFETY: the same contract.
        self.record(ptr::null_mut(), layout, || unsafe { fallback.alloc(layout) })
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        let Some(fallback) = self.backing.fallback() else { return ptr::null_mut() };
        // SAFETY: the same contract.
        self.record(ptr::null_mut(), layout, || unsafe { fallback.alloc_zeroed(layout) })
    }

    unsafe fn realloc(&self, ptr: *mut u8, old: Layout, size: usize) -> *mut u8 {
        let Some(fallback) = self.backing.fallback() else { return ptr::null_mut() };
        // SAFETY: the same contract, by which the new layout is valid.
        unsafe {
            let new = Layout::from_size_align_unchecked(size, old.align());
            self.record(ptr, new, || fallback.realloc(ptr, old, size))
        }
    }

    unsafe fn dealloc(&self, ptr: *mut u8, layout: Layout) {
        if let Some(mut table) = self.table().map(Lock::lock)
            && table.take(ptr.addr()).is_some()
        {
            table.unreserve();
        }
        if let Some(fallback) = self.backing.fallback() {
            // SAFETY: the same contract.
            unsafe { fallback.dealloc(ptr, layout) };
        }
    }
}

impl<B: Backing> Drop for Recording<B> {
    /// Forwarded blocks stay allocated, but for those of `free_on_drop`.
    fn drop(&mut self) {
        self.forget_all(|entry| entry.ends_with_pool);
        if let (Some(table), Some(memory)) = (self.table(), self.own_memory()) {
            let slots = core::mem::replace(&mut *table.lock(), Table::EMPTY);
            // SAFETY: both came from this allocator, and are not used again.
            unsafe {
                slots.free(memory);
                memory.dealloc(self.table.load(Acquire).cast(), TABLE);
            }
        }
    }
}
