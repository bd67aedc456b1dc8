//! How a size-classed pool gets chunks from its backing, and gives them back.

use core::alloc::Layout;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::ClassedPool;
use super::store::Store;
use crate::block::SizeClass;
use crate::memory::backing::Backing;
use crate::memory::{Exclusion, Growth, wait_for};
use crate::route::Pooled;
use crate::span::{Chunk, Residency, SliceSize, Span};

impl<P: Exclusion, B: Backing> ClassedPool<P, B> {
    /// Gives every chunk that holds no live block back to the backing, and returns how many bytes.
    pub fn trim(&self) -> usize {
        self.ledger.watching(|faults| self.store.with(|store| store.flush(faults)));
        let mut released = 0;
        // A buffer is of no use to anyone else while the pool has it.
        while self.backing.sole_chunk(1).is_none()
            && let Some(chunk) = self.store.with(Store::remove_vacant_chunk)
        {
            // SAFETY: the chunk is vacant, and has left the store.
            released += unsafe { self.release(chunk) };
        }
        released
    }

    #[inline]
    pub(super) fn slice(&self) -> SliceSize {
        self.options.slice(self.backing.sole_chunk(1))
    }

    /// Whether the store now has room for a block of the class, by this thread's doing or another's.
    #[cold]
    pub(super) fn grow(&self, class: SizeClass) -> bool {
        let slices = self.slice().holding(class.size());
        let has_room = |store: &Store| store.arena.has_run(slices, Residency::Dirty);
        let reserved = self.store.with(|store| store.arena.reserved_bytes());
        self.growers.fetch_add(1, Relaxed);
        let whole = self.acquire(reserved, slices);
        let unwanted = whole.filter(|&whole| {
            self.store.with(|store| {
                let overtaken = has_room(store);
                if !overtaken {
                    // SAFETY: the chunk was just formatted, with the pool's slice size.
                    unsafe { store.add_chunk(whole) };
                }
                overtaken
            })
        });
        if let Some(whole) = unwanted {
            // SAFETY: the chunk was never used.
            unsafe { self.release(whole.chunk()) };
        }
        self.growers.fetch_sub(1, Release);
        if whole.is_none() && P::SHARED {
            // What was left may have gone to a chunk that is about to be added.
            wait_for(|| (self.growers.load(Acquire) == 0).then_some(()));
        }
        whole.is_some() || self.store.with(|store| store.arena.reserved_bytes() > reserved)
    }

    /// Gets and formats a chunk with room for `slices`, if the backing and the limit allow.
    fn acquire(&self, reserved: usize, slices: usize) -> Option<Span> {
        let slice = self.slice();
        let mut growth = self.options.growth;
        let mut least = Chunk::bytes_for(slices, slice);
        if let Some(all) = self.backing.sole_chunk(slice.bytes()) {
            // The first chunk is the only one, so it is as large as can be, whatever is asked now.
            least = all.min(self.options.limit).min(Chunk::MAX_BYTES);
            growth = Growth { largest: least, ..growth };
        }
        growth.candidates(reserved, least).find_map(|len| {
            let len = slice.within(len) * slice.bytes();
            let layout = Layout::from_size_align(len, slice.bytes()).ok()?;
            if len < Chunk::bytes_for(1, slice) || !self.charge(len) {
                return None;
            }
            // SAFETY: the size is not zero.
            let Some(start) = (unsafe { self.backing.acquire(layout) }) else {
                self.refund(len);
                return None;
            };
            // SAFETY: the memory is ours, aligned, and whole slices of an allowed total.
            Some(unsafe { Span::format_chunk(start, len, slice, None) })
        })
    }

    /// # Safety
    /// The chunk came from `acquire`, and nothing uses it again.
    unsafe fn release(&self, chunk: Chunk) -> usize {
        // SAFETY: the caller's promise, and this is the layout that `acquire` used.
        let len = unsafe {
            let (start, len) = chunk.dismantle();
            self.backing
                .release(start, Layout::from_size_align_unchecked(len, self.slice().bytes()));
            len
        };
        self.refund(len);
        len
    }
}

impl<P: Exclusion, B: Backing> Drop for ClassedPool<P, B> {
    fn drop(&mut self) {
        // SAFETY: the pool and its blocks are not used again.
        unsafe {
            while let Some(chunk) = self.store.with(|store| store.arena.abandon_chunk()) {
                self.release(chunk);
            }
        }
    }
}
