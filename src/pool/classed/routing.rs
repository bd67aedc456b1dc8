//! How a size-classed pool takes blocks and checks frees.

use core::alloc::Layout;

use super::ClassedPool;
use super::shard::Shard;
use crate::block::{Block, SizeClass, Spacing, annotate};
use crate::memory::Limit;
use crate::pool::backing::Backing;
use crate::pool::backing::sealed::Source;
use crate::pool::exclusion::Exclusion;
use crate::report::{Fault, Ledger, Stats};
use crate::route::{Accounts, Cached, Fallback, Place, Pooled, Request, Served};
use crate::span::{Chunk, Fit, SliceSize};

// SAFETY: every slice size gives these alignments, and a class that the pool does not serve has no
// blocks.
unsafe impl<P: Exclusion, B: Backing> Cached for ClassedPool<P, B> {
    type CachedClass = SizeClass;

    #[inline(always)]
    fn cached_class(&self, layout: Layout) -> Option<(SizeClass, usize)> {
        SizeClass::of(layout, Self::SPACING, SliceSize::MIN.bytes())
            .map(|class| (class, class.size()))
    }

    #[inline(always)]
    fn pop(&self, class: SizeClass) -> Option<Block> {
        self.shard.with(|shard| shard.pop(class))
    }

    #[inline(always)]
    fn peek(&self, address: usize, class: SizeClass) -> Option<Block> {
        self.shard.with(|shard| shard.peek(address, class))
    }

    #[inline(always)]
    unsafe fn push(&self, address: usize, class: SizeClass) -> bool {
        // SAFETY: passed on to the caller.
        self.shard.with(|shard| unsafe { shard.push(address, class) })
    }
}

impl<P: Exclusion, B: Backing> ClassedPool<P, B> {
    /// Only a shared pool can be the global allocator.
    pub(super) const SPACING: Spacing = if P::SHARED { Spacing::Aligned } else { Spacing::Tight };

    #[inline(never)]
    fn any_fit(&self, layout: Layout) -> Option<Fit> {
        self.options.fit(layout, Self::SPACING, self.backing.sole_chunk(1))
    }

    #[inline(never)]
    fn run_bytes(&self, fit: Fit) -> usize {
        fit.bytes(self.slice())
    }

    #[cold]
    #[inline(never)]
    fn take_with_more_room(&self, fit: Fit, align: usize) -> Option<Block> {
        let attempt = || self.shard.with(|shard| shard.take(fit, align));
        // Cached blocks of other classes make way before the pool grows.
        self.ledger.watching(|faults| self.shard.with(|shard| shard.make_way(faults)));
        let mut block = if self.shard.with(Shard::is_tight) { None } else { attempt() };
        let mut may_grow = true;
        while block.is_none() && may_grow {
            may_grow = self.grow(fit, align);
            block = attempt();
        }
        block
    }

    /// # Safety
    /// As for `Pooled::resize`.
    #[inline(never)]
    unsafe fn resize_large(&self, block: Block, old: Fit, new: Fit) -> Option<()> {
        let shrinks = self.block_size(new) < self.block_size(old);
        // SAFETY: passed on to the caller.
        self.shard.with(|shard| unsafe {
            match (old, new) {
                (Fit::Run(old), Fit::Run(new)) => shard.resize(block, old, new),
                (_, Fit::Class(class)) if shrinks => shard.shrink(block, old, class),
                _ => None,
            }
        })
    }
}

// SAFETY: a class's size is a multiple of the alignment, and spans start on a slice boundary. A
// run is aligned as it is taken. The shard finds a tag for every address in a chunk.
unsafe impl<P: Exclusion, B: Backing> Pooled for ClassedPool<P, B> {
    type Class = Fit;

    #[inline]
    fn class_of(&self, layout: Layout) -> Option<Fit> {
        // Nearly every pool has all the small classes, which spares it the arithmetic.
        if let Some(class) = SizeClass::of(layout, Self::SPACING, SliceSize::MIN.bytes())
            && class.size() <= SizeClass::SMALL_MAX
            && self.options.pools_small_classes()
        {
            return Some(Fit::Class(class));
        }
        self.any_fit(layout)
    }

    #[inline(always)]
    fn block_size(&self, fit: Fit) -> usize {
        match fit {
            Fit::Class(class) => class.size(),
            Fit::Run(_) => self.run_bytes(fit),
        }
    }

    #[inline]
    fn take(&self, fit: Fit, request: Request) -> Option<Served> {
        let align = request.layout.align();
        let block = self.shard.with(|shard| shard.take(fit, align));
        let block = block.or_else(|| self.take_with_more_room(fit, align));
        block.map(Served::from)
    }

    #[inline(always)]
    fn locate(&self, address: usize, fit: Option<Fit>) -> Result<Place, Fault> {
        self.shard.with(|shard| shard.locate(address, fit))
    }

    fn contains(&self, address: usize) -> bool {
        self.shard.with(|shard| shard.tag(address).is_some())
    }

    #[inline]
    unsafe fn give(&self, address: usize, fit: Option<Fit>) -> Result<Place, Fault> {
        self.ledger.watching(|faults| {
            self.shard.with(|shard| {
                let place = shard.locate(address, fit)?;
                if let (Place::Pooled(block), Some(fit)) = (place, fit) {
                    // SAFETY: `locate` made the checks, and the caller gives the block up.
                    unsafe { shard.give(block, fit, faults) };
                }
                Ok(place)
            })
        })
    }

    #[inline(always)]
    unsafe fn resize(&self, block: Block, old: Fit, new: Fit) -> bool {
        let is_small = matches!(old, Fit::Class(class) if class.size() <= SizeClass::SMALL_MAX);
        // SAFETY: passed on to the caller.
        !is_small && unsafe { self.resize_large(block, old, new) }.is_some()
    }

    fn owner(&self, block: Block) -> Option<annotate::Owner> {
        let holds = |chunk: &Chunk| chunk.tag_of(block.address()).is_some();
        self.shard.with(|shard| shard.pages.chunks().find(holds).map(Chunk::owner))
    }
}

impl<P: Exclusion, B: Backing> Accounts for ClassedPool<P, B> {
    #[cold]
    fn retry<R>(&self, request: Request, attempt: impl Fn(Request) -> Option<R>) -> Option<R> {
        self.trim();
        attempt(request)
    }

    fn limit(&self) -> Option<&Limit> {
        Some(&self.limit)
    }

    fn fallback(&self) -> Option<&impl Fallback> {
        self.backing.fallback().map(|_| &self.backing)
    }

    fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    fn snapshot(&self) -> Stats {
        let mut stats = self.ledger.stats();
        self.shard.with(|shard| shard.add_to(&mut stats));
        stats.limit_bytes = self.limit.bytes();
        stats.settled()
    }
}
