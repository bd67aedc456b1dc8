//! Large blocks, each a run of its own.

use core::ptr::NonNull;

use super::run::Run;
use super::slice::SliceSize;
use super::tag::Tag;
use crate::block::Block;
use crate::memory::atomic::{AtomicUsize, Ordering::Relaxed};
use crate::report::Stats;

/// Marks runs as large blocks, and counts them. A run may be longer than its block, as room to grow.
///
/// The process-wide heap measures its blocks in smaller slices than its runs.
pub(crate) struct LargeBlocks {
    blocks: AtomicUsize,
    slices: AtomicUsize,
}

impl LargeBlocks {
    pub(crate) const fn new() -> Self {
        Self { blocks: AtomicUsize::new(0), slices: AtomicUsize::new(0) }
    }

    /// # Safety
    /// The caller took the run from a page heap, and it has at least `slices`.
    #[inline]
    pub(crate) unsafe fn begin(&self, run: Run, slices: usize) -> Block {
        // SAFETY: passed on to the caller.
        unsafe { self.begin_at(run, run.start(), slices) }
    }

    /// # Safety
    /// As for `begin`. `start` is in the run's first slice, and the slices are counted from it.
    #[inline]
    pub(crate) unsafe fn begin_at(&self, run: Run, start: NonNull<u8>, slices: usize) -> Block {
        if let Some(tag) = run.tags().first() {
            // SAFETY: the tag is the run's first.
            unsafe {
                tag.assign(run.0.cast(), start);
                tag.set_large(slices);
            }
        }
        self.blocks.fetch_add(1, Relaxed);
        self.slices.fetch_add(slices, Relaxed);
        Block::new(start)
    }

    /// # Safety
    /// The tag is that of the caller's block of `old` slices, whose run has at least `new`.
    pub(crate) unsafe fn resize(&self, tag: &Tag, old: usize, new: usize) {
        // SAFETY: passed on to the caller.
        unsafe { tag.set_large(new) };
        self.slices.fetch_add(new.wrapping_sub(old), Relaxed);
    }

    /// The run of the block that the tag starts, unless another thread has just freed that.
    ///
    /// # Safety
    /// The caller gives the block up.
    pub(crate) unsafe fn end(&self, tag: &Tag, slices: usize) -> Option<Run> {
        tag.end_large(slices).then(|| {
            self.blocks.fetch_sub(1, Relaxed);
            self.slices.fetch_sub(slices, Relaxed);
            // SAFETY: the tag was a large block's, and the run is now this thread's alone.
            unsafe { Run::of(tag) }
        })
    }

    /// Stops counting the blocks, for `PageHeap::vacate`.
    pub(crate) fn clear(&self) {
        self.blocks.store(0, Relaxed);
        self.slices.store(0, Relaxed);
    }

    /// Its blocks and their slices. They wrap below zero if blocks that began elsewhere end here.
    pub(crate) fn totals(&self) -> [usize; 2] {
        [&self.blocks, &self.slices].map(|count| count.load(Relaxed))
    }

    pub(crate) fn add_to(totals: [usize; 2], slice: SliceSize, stats: &mut Stats) {
        let [blocks, slices] = totals.map(|count| count.cast_signed().max(0).cast_unsigned());
        stats.add_large(blocks, slices.saturating_mul(slice.bytes()));
    }
}
