//! How a fixed-block pool takes blocks and checks frees.

use core::alloc::Layout;

use super::FixedPool;
use super::chunks::{FixedChunk, Slot};
use super::stack::{FreeStack, Threading};
use crate::block::{Block, annotate};
use crate::pool::backing::Backing;
use crate::pool::backing::sealed::Source;
use crate::report::{Fault, Ledger, MisuseKind, Stats};
use crate::route::{Accounts, Cached, Fallback, Place, Pooled, Request, Served};

impl<P: Threading, B: Backing> FixedPool<P, B> {
    pub(super) fn take_or_grow(&self) -> Option<Block> {
        loop {
            let newest = self.chunks.newest();
            let block = self.free.take(&self.chunks);
            if block.is_some() || (self.grow(newest).is_none() && self.chunks.newest() == newest) {
                return block;
            }
        }
    }

    /// Finds the slot at `address`, and has the stack check it or take it.
    #[inline]
    fn route(
        &self,
        address: usize,
        class: Option<()>,
        stack: impl FnOnce(Slot) -> Result<(), MisuseKind>,
    ) -> Result<Place, Fault> {
        let outcome = match self.chunks.find(address) {
            Some(slot) => class
                .ok_or(MisuseKind::WrongClass)
                .and_then(|()| stack(slot))
                .map(|()| Place::Pooled(slot.block))
                .map_err(|kind| Fault::new(kind, address)),
            None => self.diagnose(address).map_or(Ok(Place::Foreign), Err),
        };
        outcome.map_err(|fault| fault.in_blocks_of(self.block.size()))
    }

    /// Why no slot is at `address`. `None` if it is outside every chunk.
    #[cold]
    fn diagnose(&self, address: usize) -> Option<Fault> {
        self.chunks.diagnose(address).or_else(|| {
            // The descriptor follows the last block, and must no more reach the fallback than a block.
            let holds = |chunk: FixedChunk| {
                let offset = address.wrapping_sub(chunk.base().addr().get());
                self.plan_of(chunk).is_some_and(|plan| offset < plan.layout.size())
            };
            self.chunks.iter().any(holds).then(|| Fault::new(MisuseKind::NotAllocated, address))
        })
    }
}

// SAFETY: there is only the one class.
unsafe impl<P: Threading, B: Backing> Cached for FixedPool<P, B> {
    type CachedClass = ();

    #[inline(always)]
    fn cached_class(&self, layout: Layout) -> Option<((), usize)> {
        self.class_of(layout).map(|()| ((), self.block.size()))
    }

    #[inline(always)]
    fn pop(&self, (): ()) -> Option<Block> {
        self.free.take(&self.chunks)
    }

    #[inline(always)]
    fn peek(&self, address: usize, (): ()) -> Option<Block> {
        self.chunks
            .find(address)
            .filter(|&slot| self.free.check(slot).is_ok())
            .map(|slot| slot.block)
    }

    #[inline(always)]
    unsafe fn push(&self, address: usize, (): ()) -> bool {
        let slot = self.chunks.find(address);
        // SAFETY: passed on to the caller.
        slot.is_some_and(|slot| unsafe { self.free.push(slot, &self.chunks) }.is_ok())
    }
}

// SAFETY: chunks and the stride are aligned for the block layout, and the stack gives each block to
// one taker. `diagnose` covers the whole of every chunk.
unsafe impl<P: Threading, B: Backing> Pooled for FixedPool<P, B> {
    type Class = ();
    const OWNS_ITS_CLASSES: bool = true;

    #[inline(always)]
    fn class_of(&self, layout: Layout) -> Option<()> {
        (layout.size() <= self.block.size() && layout.align() <= self.block.align()).then_some(())
    }

    #[inline(always)]
    fn block_size(&self, (): ()) -> usize {
        self.block.size()
    }

    fn take(&self, (): (), _: Request) -> Option<Served> {
        self.take_or_grow().map(Served::from)
    }

    #[inline]
    fn locate(&self, address: usize, class: Option<()>) -> Result<Place, Fault> {
        self.route(address, class, |slot| self.free.check(slot))
    }

    unsafe fn give(&self, address: usize, class: Option<()>) -> Result<Place, Fault> {
        // SAFETY: passed on to the caller.
        self.route(address, class, |slot| unsafe { self.free.push(slot, &self.chunks) })
    }

    fn owner(&self, block: Block) -> Option<annotate::Owner> {
        self.chunks.find(block.address()).map(|slot| slot.chunk.owner())
    }
}

impl<P: Threading, B: Backing> Accounts for FixedPool<P, B> {
    fn fallback(&self) -> Option<&impl Fallback> {
        self.backing.fallback().map(|_| &self.backing)
    }

    fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    fn snapshot(&self) -> Stats {
        let mut stats = self.ledger.stats();
        stats.add_class(self.block.size(), self.free.live(&self.chunks), self.capacity());
        for plan in self.chunks.iter().filter_map(|chunk| self.plan_of(chunk)) {
            stats.chunks += 1;
            stats.reserved_bytes += plan.layout.size();
            stats.metadata_bytes += plan.layout.size() - plan.block_bytes;
        }
        stats.settled()
    }
}
