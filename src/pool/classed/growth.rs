//! How a size-classed pool gets chunks from its backing, and gives them back.

use core::alloc::Layout;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::ClassedPool;
use super::shard::Shard;
use crate::memory::{Growth, wait_for};
use crate::pool::backing::Backing;
use crate::pool::backing::sealed::Source;
use crate::pool::exclusion::Exclusion;
use crate::span::{Chunk, Geometry, Run, SliceSize};

impl<P: Exclusion, B: Backing> ClassedPool<P, B> {
    /// Gives every chunk that holds no live block back to the backing, and returns how many bytes.
    pub fn trim(&self) -> usize {
        self.flush();
        let mut released = 0;
        // A buffer is of no use to anyone else while the pool has it.
        while self.backing.sole_chunk(1).is_none()
            && let Some(chunk) = self.shard.with(Shard::remove_vacant_chunk)
        {
            // SAFETY: the chunk is vacant, and has left the shard.
            released += unsafe { self.release(chunk) };
        }
        released
    }

    /// Frees every block at once, leaked and forwarded ones too, and keeps the chunks. No destructor
    /// runs, and a raw pointer to any of the blocks dangles afterwards.
    ///
    /// ```
    /// use allocator_api2::boxed::Box;
    ///
    /// let mut pool = blockpool::Pool::new();
    /// for request in 0..100 {
    ///     let id = Box::leak(Box::new_in(request, &pool));
    ///     assert_eq!(*id, request);
    ///     pool.reset();
    /// }
    /// assert_eq!((pool.stats().live_blocks, pool.stats().chunks), (0, 1));
    /// ```
    ///
    /// Nothing that borrows the pool survives it:
    ///
    /// ```compile_fail,E0502
    /// # use allocator_api2::boxed::Box;
    /// let mut pool = blockpool::Pool::new();
    /// let leaked = Box::leak(Box::new_in(1, &pool));
    /// pool.reset();
    /// *leaked = 2;
    /// ```
    pub fn reset(&mut self) {
        let forwarded = self.backing.free_forwarded();
        self.limit.refund(self.ledger.count_returned(forwarded));
        // SAFETY: the exclusive borrow ends every use of the blocks.
        self.shard.with(|shard| unsafe { shard.reset() });
    }

    pub(super) fn flush(&self) {
        self.ledger.watching(|faults| self.shard.with(|shard| shard.flush(faults)));
    }

    #[inline]
    pub(super) fn slice(&self) -> SliceSize {
        self.options.slice(self.backing.sole_chunk(1))
    }

    /// Asks for a chunk with room for `slices`. Whether the shard has grown, by this thread's doing
    /// or another's.
    #[cold]
    pub(super) fn grow(&self, slices: usize) -> bool {
        let reserved = self.shard.with(|shard| shard.pages.reserved_bytes());
        self.growers.fetch_add(1, Relaxed);
        let whole = self.acquire(reserved, slices);
        let unwanted = whole.filter(|&whole| {
            self.shard.with(|shard| {
                let overtaken = shard.pages.find_resident(slices).is_some() && !shard.is_tight();
                if !overtaken {
                    // SAFETY: the chunk was just formatted, with the pool's slice size.
                    unsafe { shard.add_chunk(whole) };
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
        whole.is_some() || self.shard.with(|shard| shard.pages.reserved_bytes() > reserved)
    }

    /// Gets and formats a chunk with room for `slices`, if the backing and the limit allow.
    fn acquire(&self, reserved: usize, slices: usize) -> Option<Run> {
        let slice = self.slice();
        let mut least = Geometry::bytes_for(slices, slice);
        let left = self.limit.room().unwrap_or(0);
        let mut growth = self.options.growth_within(left, least);
        if let Some(all) = self.backing.sole_chunk(slice.bytes()) {
            // The first chunk is the only one, so it is as large as can be, whatever is asked now.
            least = all.min(self.options.limit).min(Chunk::MAX_BYTES);
            growth = Growth { largest: least, ..growth };
        }
        growth.candidates(reserved, least).find_map(|len| {
            let geometry = Geometry::within(len, slice)?;
            let len = geometry.len();
            let layout = Layout::from_size_align(len, slice.bytes()).ok()?;
            if !self.limit.charge(len) {
                return None;
            }
            // SAFETY: the size is not zero.
            let Some(start) = (unsafe { self.backing.acquire(layout) }) else {
                self.limit.refund(len);
                return None;
            };
            // SAFETY: the memory is ours, aligned, and whole slices of an allowed total.
            Some(unsafe { Run::format_chunk(start, geometry, None, 0) })
        })
    }

    /// # Safety
    /// The chunk came from `acquire`, and nothing uses it again.
    unsafe fn release(&self, chunk: Chunk) -> usize {
        // SAFETY: the caller's promise, and this is the layout that `acquire` used.
        let len = unsafe {
            let memory = chunk.dismantle();
            let (start, len) = (memory.cast(), memory.len());
            self.backing
                .release(start, Layout::from_size_align_unchecked(len, self.slice().bytes()));
            len
        };
        self.limit.refund(len);
        len
    }
}

impl<P: Exclusion, B: Backing> Drop for ClassedPool<P, B> {
    fn drop(&mut self) {
        // SAFETY: the pool and its blocks are not used again.
        unsafe {
            while let Some(chunk) = self.shard.with(|shard| shard.pages.abandon_chunk()) {
                self.release(chunk);
            }
        }
    }
}
