//! Taking blocks from a pool's shard, and resizing them.

use core::mem::MaybeUninit;

use super::Shard;
use crate::block::{Block, SizeClass};
use crate::pool::classed::cache::BATCH;
use crate::span::{Emptied, Fit, Run, Site, SliceSize, Span};

const BATCH_BYTES: usize = 32 << 10;

/// How many vacant slices in a row are sure to hold a block.
pub(crate) fn slices_for(fit: Fit, align: usize, slice: SliceSize) -> usize {
    slice.holding(fit.bytes(slice)) + slice.holding(align) - 1
}

impl Shard {
    #[inline(always)]
    pub(crate) fn pop(&self, class: SizeClass) -> Option<Block> {
        self.caches[class].pop(class)
    }

    /// `None` when there is no room.
    #[inline]
    pub(crate) fn take(&self, fit: Fit, align: usize) -> Option<Block> {
        match fit {
            Fit::Class(class) => self.pop(class).or_else(|| self.refill(class)),
            Fit::Run(slices) => self.take_large(slices, align),
        }
    }

    #[inline(never)]
    fn take_large(&self, slices: usize, align: usize) -> Option<Block> {
        self.return_fresh();
        let site =
            self.pages.find_resident(slices_for(Fit::Run(slices), align, self.slice.get()))?;
        // SAFETY: the site was just found, with room to align it.
        Some(unsafe { self.large.begin(self.pages.take(site.aligned(align, slices)).run, slices) })
    }

    #[inline(never)]
    fn refill(&self, class: SizeClass) -> Option<Block> {
        if self.lists[class].free() > 0 {
            return self.refill_from_spans(class);
        }
        // The span that is used up counts towards the size of the next.
        self.close(class);
        // SAFETY: the run was just taken, for this class.
        unsafe { self.open(self.take_run_for(class)?, class) };
        self.pop(class)
    }

    #[inline(never)]
    fn refill_from_spans(&self, class: SizeClass) -> Option<Block> {
        // In a small pool, one class's refill must leave room for the others.
        let bytes = BATCH_BYTES.min(self.pages.reserved_bytes() / 64);
        let want = (bytes / class.size()).clamp(1, BATCH);
        let mut blocks = [MaybeUninit::uninit(); BATCH];
        // SAFETY: the list and the cache are the class's. `take` fills so many of the blocks.
        unsafe {
            let (count, _) = self.lists[class].take((class, 0), &mut blocks[..want]);
            let (first, others) = blocks.get(..count)?.assume_init_ref().split_last()?;
            self.caches[class].push_all(others);
            Some(*first)
        }
    }

    /// Makes a block that has its run to itself the first of a new span of a smaller class. It
    /// declines if the class has a free block, which is the better place.
    ///
    /// # Safety
    /// The block is the caller's, and of the fit `old`, which is larger than the class.
    #[cold]
    pub(crate) unsafe fn shrink(&self, block: Block, old: Fit, class: SizeClass) -> Option<()> {
        let (tag, cache) = (self.tag(block.address())?, &self.caches[class]);
        if self.lists[class].free() > 0 || cache.newest().is_some() || cache.untouched() > 0 {
            return None;
        }
        // SAFETY: the block starts its run, which is ours once the block has ended, and holds a
        // block of the class. A new span hands out its first block first, and touches none.
        unsafe {
            let run = match old {
                Fit::Run(slices) => self.large.end(tag, slices)?,
                Fit::Class(old) if Run::of(tag).memory().len() < 2 * old.size() => {
                    let mut emptied = Emptied::new();
                    self.close(old);
                    self.lists[old].give((old, 0), &[block], |_| Some(tag), &emptied);
                    emptied.next()?
                }
                Fit::Class(_) => return None,
            };
            self.put_run(run.split(Span::slices_for(class, 1, self.slice.get())));
            self.close(class);
            self.open(run, class);
        }
        cache.pop(class).map(drop)
    }

    /// Changes the length of a large block where it is, if there is room.
    ///
    /// # Safety
    /// The block is the caller's, and of `old` slices.
    pub(crate) unsafe fn resize(&self, block: Block, old: usize, new: usize) -> Option<()> {
        let tag = self.tag(block.address())?;
        self.return_fresh();
        // SAFETY: the block keeps its run, which has `new` slices by the end.
        unsafe {
            let run = Run::of(tag);
            if new > run.slices() {
                run.append(self.pages.take(Site::after(run, new - run.slices())?).run);
            }
            self.large.resize(tag, old, new);
            self.put_run(run.split(new));
        }
        Some(())
    }
}
