//! Free blocks kept at hand by class, so that most allocations and frees are a pop and a push.
//!
//! A small class has two lists. Frees fill the active one; a full active list becomes the spare, and
//! the old spare goes back to its spans. An empty active list takes over the spare before it asks the
//! depot. So at least a whole batch of operations lies between a flush and the next refill.
//!
//! A free spends *credit*, which allocations do not give back. The slow path therefore comes round
//! even when the cache always hits, and gives the heap a pulse at no cost to the fast path.

mod bin;
mod exchange;
mod limits;

use core::cell::Cell;

use bin::{Bin, Reserve};
use limits::LARGE_BYTES;

use super::tag::Tag;
use crate::block::{Block, SizeClass};
use crate::report::{Fault, MisuseKind};

/// Invariant: each class's lists hold only free blocks of that class, from one depot. The cells
/// belong to one thread at a time; others may only call `blocks`.
#[repr(C)]
pub(crate) struct Cache {
    bins: [Bin; SizeClass::COUNT],
    reserves: [Reserve; SizeClass::COUNT],
    large_bytes: Cell<usize>,
    doubled_bytes: Cell<usize>,
    /// Counts evictions, so that the large classes take turns.
    evictions: Cell<u8>,
    rescues: Cell<u16>,
}

// SAFETY: the cache owns the blocks on its lists, whichever thread holds it.
unsafe impl Send for Cache {}

impl Cache {
    pub(crate) const fn new() -> Self {
        Self {
            bins: [const { Bin::new() }; SizeClass::COUNT],
            reserves: [const { Reserve::new() }; SizeClass::COUNT],
            large_bytes: Cell::new(0),
            doubled_bytes: Cell::new(0),
            evictions: Cell::new(0),
            rescues: Cell::new(0),
        }
    }

    /// The fast path of allocation. It writes nothing when it fails.
    #[inline(always)]
    pub(crate) fn pop(&self, class: SizeClass) -> Option<Block> {
        let bin = class.entry(&self.bins);
        let block = bin.active.pop()?;
        bin.balance.set(bin.balance.get().wrapping_sub(1));
        if !class.is_small() {
            self.large_bytes.update(|bytes| bytes.saturating_sub(class.size()));
        }
        Some(block)
    }

    /// The fast path of a free. It writes nothing when it fails, which it does for want of credit
    /// or of room, and for the block that was freed last.
    ///
    /// # Safety
    /// The block is of `class`, from this cache's depot, and the caller's to give up.
    #[inline(always)]
    pub(crate) unsafe fn push(&self, class: SizeClass, block: Block) -> bool {
        let bin = class.entry(&self.bins);
        let Some(credit) = bin.credit.get().checked_sub(1) else { return false };
        if self.is_newest(class, block) {
            return false;
        }
        if !class.is_small() {
            if !self.has_room_for_large(class) {
                return false;
            }
            self.large_bytes.update(|bytes| bytes + class.size());
        }
        // SAFETY: passed on to the caller.
        unsafe { bin.active.push(block) };
        bin.credit.set(credit);
        true
    }

    #[inline(always)]
    fn has_room_for_large(&self, class: SizeClass) -> bool {
        self.large_bytes.get() + class.size() <= LARGE_BYTES
    }

    /// Every check that a free gets: the tag's, and that the block was not the last one freed.
    #[inline(always)]
    pub(crate) fn vet(
        &self,
        tag: &Tag,
        address: usize,
        class: Option<SizeClass>,
    ) -> Result<Block, Fault> {
        let block = tag.locate(address, class)?;
        match class {
            Some(class) if self.is_newest(class, block) => {
                Err(Fault::new(MisuseKind::DoubleFree, address).in_blocks_of(class.size()))
            }
            _ => Ok(block),
        }
    }

    /// Whether the block is the one that was freed last.
    #[inline(always)]
    pub(crate) fn is_newest(&self, class: SizeClass, block: Block) -> bool {
        class.entry(&self.bins).active.newest() == Some(block)
    }

    #[inline]
    pub(crate) fn is_out_of_credit(&self, class: SizeClass) -> bool {
        class.entry(&self.bins).credit.get() == 0
    }

    /// How many blocks of the class the cache holds.
    pub(crate) fn blocks(&self, class: SizeClass) -> usize {
        class.entry(&self.bins).len() + class.entry(&self.reserves).spare_len.get() as usize
    }

    #[cfg(feature = "std")]
    pub(crate) fn bytes(&self) -> usize {
        SizeClass::all().map(|class| self.blocks(class) * class.size()).sum()
    }

    /// Each list of the class, with the length that it should have.
    #[cfg(feature = "__testing")]
    pub(super) fn lists(&self, class: SizeClass) -> [(&crate::block::FreeList, usize); 2] {
        let (bin, reserve) = (class.entry(&self.bins), class.entry(&self.reserves));
        [(&bin.active, bin.len()), (&reserve.spare, reserve.spare_len.get() as usize)]
    }
}
