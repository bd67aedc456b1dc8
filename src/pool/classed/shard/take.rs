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
        class.entry(&self.caches).pop()
    }

    /// `None` when there is no room.
    #[inline]
    pub(crate) fn take(&self, fit: Fit, align: usize) -> Option<Block> {
        match fit {
            Fit::Class(class) => self.pop(class).or_else(|| self.refill(class)),
            Fit::Run(slices) => {
                let site = self.pages.find_resident(slices_for(fit, align, self.slice()))?;
                // SAFETY: the site was just found, with room to align it.
                Some(unsafe {
                    self.large.begin(self.pages.take(site.aligned(align, slices)).run, slices)
                })
            }
        }
    }

    #[inline(never)]
    fn refill(&self, class: SizeClass) -> Option<Block> {
        // In a small pool, one class's refill must leave room for the others.
        let bytes = BATCH_BYTES.min(self.pages.reserved_bytes() / 64);
        let (list, cache, slice) =
            (class.entry(&self.lists), class.entry(&self.caches), self.slice());
        let want = (bytes / class.size()).min(cache.next_batch()).clamp(1, BATCH);
        let mut blocks = [MaybeUninit::uninit(); BATCH];
        // SAFETY: the run was just taken and holds a block, and the list and the cache are the
        // class's. `take` fills so many of the blocks.
        unsafe {
            if list.free() == 0 {
                let run = self.take_run(Span::slices_for(class, want, slice));
                let run = run.or_else(|| self.take_run(slice.holding(class.size())))?;
                list.add(Span::new(run, class, false));
            }
            let (count, _) = list.take((class, 0), &mut blocks[..want]);
            let (first, others) = blocks.get(..count)?.assume_init_ref().split_last()?;
            cache.push_all(others);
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
        let (tag, list) = (self.tag(block.address())?, class.entry(&self.lists));
        if list.free() > 0 || class.entry(&self.caches).newest().is_some() {
            return None;
        }
        // SAFETY: the block starts its run, which is ours once the block has ended, and holds a
        // block of the class. A new span hands out its first block first, and touches none.
        unsafe {
            let run = match old {
                Fit::Run(slices) => self.large.end(tag, slices)?,
                Fit::Class(old) if Run::of(tag).memory().len() < 2 * old.size() => {
                    let mut emptied = Emptied::new();
                    old.entry(&self.lists).give((old, 0), &[block], |_| Some(tag), &emptied);
                    emptied.next()?
                }
                Fit::Class(_) => return None,
            };
            self.put_run(run.split(Span::slices_for(class, 1, self.slice())));
            list.add(Span::new(run, class, false));
            list.take((class, 0), &mut [MaybeUninit::uninit()]);
        }
        Some(())
    }

    /// Changes the length of a large block where it is, if there is room.
    ///
    /// # Safety
    /// The block is the caller's, and of `old` slices.
    pub(crate) unsafe fn resize(&self, block: Block, old: usize, new: usize) -> Option<()> {
        let tag = self.tag(block.address())?;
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
