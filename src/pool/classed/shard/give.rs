//! Checking frees, and sending cached blocks home to their spans.

use core::mem::MaybeUninit;

use super::Shard;
use crate::block::{Block, SizeClass};
use crate::pool::classed::cache::BATCH;
use crate::pool::classed::classes::CLASSES;
use crate::report::{Fault, FirstFault, MisuseKind};
use crate::route::Place;
use crate::span::{Emptied, Fit, Tag};

impl Shard {
    #[inline(always)]
    pub(crate) fn locate(&self, address: usize, fit: Option<Fit>) -> Result<Place, Fault> {
        let Some(tag) = self.tag(address) else { return Ok(Place::Foreign) };
        match (fit.and_then(|fit| tag.block_at(address, fit)), fit) {
            (Some(block), Some(Fit::Class(class)))
                if self.caches[class].newest() == Some(block) =>
            {
                Err(Fault::new(MisuseKind::DoubleFree, address).in_blocks_of(class.size()))
            }
            (Some(_), Some(Fit::Class(class)))
                if self.caches[class].is_untouched(address, class) =>
            {
                Err(self.diagnose(address))
            }
            (Some(block), _) => Ok(Place::Pooled(block)),
            (None, _) => Err(self.diagnose(address)),
        }
    }

    #[cold]
    fn diagnose(&self, address: usize) -> Fault {
        if SizeClass::all()
            .take(CLASSES)
            .any(|class| self.caches[class].is_untouched(address, class))
        {
            return Fault::new(MisuseKind::NotAllocated, address);
        }
        Tag::diagnose(address, self.slice.get(), |address| self.tag(address))
    }

    /// The block at `address`, if it passes the checks and its cache has room for it.
    #[inline(always)]
    pub(crate) fn peek(&self, address: usize, class: SizeClass) -> Option<Block> {
        let cache = &self.caches[class];
        let block = self.hinted_tag(address)?.block_at(address, Fit::Class(class));
        block.filter(|&block| {
            !cache.is_full() && cache.newest() != Some(block) && !cache.is_untouched(address, class)
        })
    }

    /// # Safety
    /// As for `Cached::push`.
    #[inline(always)]
    pub(crate) unsafe fn push(&self, address: usize, class: SizeClass) -> bool {
        // SAFETY: the tag vouches for the class and the pool, and the caller for the rest.
        self.peek(address, class).map(|block| unsafe { self.caches[class].push(block) }).is_some()
    }

    /// # Safety
    /// `locate` found the block, and the caller gives it up.
    #[inline]
    pub(crate) unsafe fn give(&self, block: Block, fit: Fit, faults: &FirstFault) {
        // SAFETY: passed on to the caller.
        unsafe {
            match fit {
                Fit::Class(class) => {
                    let cache = &self.caches[class];
                    if cache.is_full() {
                        self.send_home(class, cache.len().div_ceil(2), faults);
                    }
                    cache.push(block);
                }
                Fit::Run(slices) => {
                    self.put_run(
                        self.tag(block.address()).and_then(|tag| self.large.end(tag, slices)),
                    );
                }
            }
        }
    }

    /// Empties the caches.
    pub(crate) fn flush(&self, faults: &FirstFault) {
        self.used.for_each(|class| self.flush_class(class, faults));
    }

    /// Empties the caches, but for those that would free little or nothing.
    pub(crate) fn make_way(&self, faults: &FirstFault) {
        self.return_fresh();
        // Without a bound, less than a slice of freed blocks is not worth closing a span for.
        let least = if self.is_bounded() { 0 } else { self.slice.get().bytes() };
        self.used.for_each(|class| {
            let (cache, has_closed_spans) = (&self.caches[class], self.lists[class].capacity() > 0);
            let is_all_free = cache.len() >= cache.carved() && cache.len() * class.size() >= least;
            if cache.carved() == 0 || is_all_free || (has_closed_spans && cache.len() > 0) {
                self.flush_class(class, faults);
            }
        });
    }

    #[inline(never)]
    fn flush_class(&self, class: SizeClass, faults: &FirstFault) {
        let cache = &self.caches[class];
        self.send_home(class, cache.len(), faults);
        if let Some(extra) = cache.newest() {
            faults.note(Fault::new(MisuseKind::BrokenLink, extra.address()));
            cache.abandon();
        }
    }

    /// Moves blocks from a cache to their spans. From the first sign of damage on, they are leaked.
    #[inline(never)]
    fn send_home(&self, class: SizeClass, mut left: usize, faults: &FirstFault) {
        let cache = &self.caches[class];
        let mut places = [MaybeUninit::uninit(); BATCH];
        self.close(class);
        while left > 0 {
            let wanted = left.min(BATCH);
            let count = self.pop_checked(class, &mut places[..wanted]);
            // SAFETY: so many blocks were written.
            let blocks = unsafe { places.get_unchecked(..count).assume_init_ref() };
            let short = || (count < wanted).then(|| self.diagnose_link(cache.newest(), blocks));
            if let Some(fault) = self.give_to_spans(class, blocks).or_else(short) {
                faults.note(fault);
                return cache.abandon();
            }
            left -= count;
        }
    }

    /// Pops a cache's blocks into `places`, and checks each link before it is followed.
    #[inline(never)]
    fn pop_checked(&self, class: SizeClass, places: &mut [MaybeUninit<Block>]) -> usize {
        let (cache, mut count) = (&self.caches[class], 0);
        while let Some(range) =
            cache.newest().and_then(|first| self.tag(first.address())?.blocks(class))
            && let Some(rest) = places.get_mut(count..)
            && let popped @ 1.. =
                cache.pop_while(rest, |block| range.index_of(block.address()).is_some())
        {
            count += popped;
        }
        count
    }

    /// Why a cache's list stopped at `next`, after the `sound` blocks.
    #[cold]
    fn diagnose_link(&self, next: Option<Block>, sound: &[Block]) -> Fault {
        // Where a list ends too soon, the last block that was sound is the best clue.
        let address = next.or(sound.last().copied()).map_or(0, Block::address);
        let fault = next.and(self.tag(address)).map(|_| self.diagnose(address));
        let fault = fault.filter(|fault| fault.kind != MisuseKind::OffBoundary);
        fault.unwrap_or(Fault::new(MisuseKind::BrokenLink, address))
    }

    /// Stops at the first of these checked blocks that is already free.
    #[inline(never)]
    fn give_to_spans(&self, class: SizeClass, blocks: &[Block]) -> Option<Fault> {
        let (list, emptied) = (&self.lists[class], Emptied::new());
        // SAFETY: the list is the class's, the tags are the shard's, and the runs that the list lets
        // go of are empty.
        let given = unsafe {
            let given = list.give((class, 0), blocks, |address| self.tag(address), &emptied);
            emptied.for_each(|run| self.put_run(Some(run)));
            given
        };
        blocks.get(given).map(|block| Fault::new(MisuseKind::DoubleFree, block.address()))
    }
}
