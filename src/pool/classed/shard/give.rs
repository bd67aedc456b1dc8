//! Checking frees, and sending cached blocks home to their spans.

use core::mem::MaybeUninit;

use super::{Shard, VACANT};
use crate::block::{Block, SizeClass, annotate};
use crate::pool::classed::cache::{BATCH, Cache};
use crate::report::{Fault, FirstFault, MisuseKind};
use crate::route::Place;
use crate::span::{CentralList, Emptied, Fit, Tag};

impl Shard {
    #[inline(always)]
    pub(crate) fn locate(&self, address: usize, fit: Option<Fit>) -> Result<Place, Fault> {
        let Some(tag) = self.tag(address) else { return Ok(Place::Foreign) };
        match (fit.and_then(|fit| tag.block_at(address, fit)), fit) {
            (Some(block), Some(Fit::Class(class)))
                if class.entry(&self.caches).newest() == Some(block) =>
            {
                Err(Fault::new(MisuseKind::DoubleFree, address).in_blocks_of(class.size()))
            }
            (Some(block), _) => Ok(Place::Pooled(block)),
            (None, _) => Err(self.diagnose(address)),
        }
    }

    #[cold]
    fn diagnose(&self, address: usize) -> Fault {
        Tag::diagnose(address, self.slice(), |address| self.tag(address))
    }

    /// The block at `address`, if it passes the checks and its cache has room for it.
    #[inline(always)]
    pub(crate) fn peek(&self, address: usize, class: SizeClass) -> Option<Block> {
        let cache = class.entry(&self.caches);
        let block = self.hinted_tag(address)?.block_at(address, Fit::Class(class));
        block.filter(|&block| !cache.is_full() && cache.newest() != Some(block))
    }

    /// # Safety
    /// As for `Cached::push`.
    #[inline(always)]
    pub(crate) unsafe fn push(&self, address: usize, class: SizeClass) -> bool {
        // SAFETY: the tag vouches for the class and the pool, and the caller for the rest.
        self.peek(address, class)
            .map(|block| unsafe { class.entry(&self.caches).push(block) })
            .is_some()
    }

    /// # Safety
    /// `locate` found the block, and the caller gives it up.
    #[inline]
    pub(crate) unsafe fn give(&self, block: Block, fit: Fit, faults: &FirstFault) {
        // SAFETY: passed on to the caller.
        unsafe {
            match fit {
                Fit::Class(class) => {
                    let cache = class.entry(&self.caches);
                    if cache.is_full() {
                        self.send_home(class, cache.excess(class), faults);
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

    /// Frees every block.
    ///
    /// # Safety
    /// None of them is used again.
    pub(crate) unsafe fn reset(&self) {
        self.caches.iter().for_each(Cache::abandon);
        self.lists.iter().for_each(CentralList::clear);
        self.large.clear();
        for chunk in self.pages.chunks() {
            // SAFETY: the caller's promise, and the lists have let go of the spans.
            unsafe { self.pages.vacate(chunk, VACANT) };
            let area = chunk.memory(0..chunk.slices());
            annotate::area_released(chunk.owner(), area.cast(), area.len());
            annotate::area_acquired(chunk.owner(), area.cast(), area.len());
        }
    }

    /// Empties the caches.
    pub(crate) fn flush(&self, faults: &FirstFault) {
        for class in SizeClass::all() {
            let cache = class.entry(&self.caches);
            self.send_home(class, cache.len(), faults);
            if let Some(extra) = cache.newest() {
                faults.note(Fault::new(MisuseKind::BrokenLink, extra.address()));
                cache.abandon();
            }
        }
    }

    /// Moves blocks from a cache to their spans. From the first sign of damage on, they are leaked.
    #[inline(never)]
    fn send_home(&self, class: SizeClass, mut left: usize, faults: &FirstFault) {
        let cache = class.entry(&self.caches);
        let mut places = [MaybeUninit::uninit(); BATCH];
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
        let (cache, mut count) = (class.entry(&self.caches), 0);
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
        let (list, emptied) = (class.entry(&self.lists), Emptied::new());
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
