//! How a size-classed pool gets chunks from its backing, and gives them back.

use core::alloc::Layout;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::ClassedPool;
use super::shard::{Shard, slices_for};
use super::sizing::Sizing;
use crate::memory::wait_for;
use crate::pool::backing::Backing;
use crate::pool::backing::sealed::Source;
use crate::pool::exclusion::Exclusion;
use crate::span::{Chunk, Fit, Run, SliceSize};

impl<P: Exclusion, B: Backing> ClassedPool<P, B> {
    /// Gives every chunk that holds no live block back to the backing, and returns how many bytes.
    pub fn trim(&self) -> usize {
        self.ledger.watching(|faults| self.shard.with(|shard| shard.flush(faults)));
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
        if forwarded > 0 {
            self.limit.refund(self.ledger.count_returned(forwarded));
        }
        // SAFETY: the exclusive borrow ends every use of the blocks.
        self.shard.with(|shard| unsafe { shard.reset() });
    }

    #[inline]
    pub(super) fn slice(&self) -> SliceSize {
        self.options.slice(self.backing.sole_chunk(1))
    }

    /// Asks for a chunk with room for a block. Whether the shard has grown, by this thread's doing
    /// or another's.
    #[cold]
    pub(super) fn grow(&self, fit: Fit, align: usize) -> bool {
        let slices = slices_for(fit, align, self.slice());
        let reserved = self.shard.with(|shard| shard.pages.reserved_bytes());
        self.growers.fetch_add(1, Relaxed);
        let whole = self.acquire(reserved, fit, slices);
        let unwanted = whole.filter(|&whole| {
            self.shard.with(|shard| {
                let overtaken = shard.has_run(slices) && !shard.is_tight();
                if !overtaken {
                    // SAFETY: the chunk was just formatted, with the pool's slice size.
                    unsafe {
                        shard.add_chunk(whole, self.options.capacity(self.backing.sole_chunk(1)))
                    };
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
    fn acquire(&self, reserved: usize, fit: Fit, slices: usize) -> Option<Run> {
        let slice = self.slice();
        Sizing::new(self.options, slice, self.backing.sole_chunk(slice.bytes()))
            .candidates(reserved, self.limit.room().unwrap_or(0), (fit, slices))
            .find_map(|geometry| {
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
