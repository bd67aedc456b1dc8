//! The free blocks that an owned pool keeps at hand.
//!
//! The lists are threaded through the blocks. Arrays, as in a thread's cache, would make the pool
//! itself large, or take a good part of a small buffer.

use core::cell::Cell;
use core::mem::MaybeUninit;

use crate::block::{Block, SizeClass};
use crate::pool::free_list::FreeList;

/// A class's list holds about this much, and at least two blocks.
const LIST_BYTES: usize = 128 << 10;

/// The most blocks that move between a cache and the spans at once.
pub(super) const BATCH: usize = 128;
const FIRST_BATCH: u8 = 6;

/// Invariant: `list` has `len` free blocks of the class, unless a dangling write has damaged it.
pub(super) struct Cache {
    list: FreeList,
    len: Cell<u32>,
    /// Zero until the class is first freed.
    room: Cell<u16>,
    batch: Cell<u8>,
}

impl Cache {
    pub(super) const fn new() -> Self {
        Self {
            list: FreeList::new(),
            len: Cell::new(0),
            room: Cell::new(0),
            batch: Cell::new(FIRST_BATCH),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.len.get() as usize
    }

    #[inline(always)]
    pub(super) fn newest(&self) -> Option<Block> {
        self.list.newest()
    }

    #[inline(always)]
    pub(super) fn pop(&self) -> Option<Block> {
        self.list.pop().inspect(|_| self.len.update(|len| len.wrapping_sub(1)))
    }

    #[inline(always)]
    pub(super) fn is_full(&self) -> bool {
        self.len.get() >= self.room.get().into()
    }

    /// Opens the cache, and says how many blocks should leave it before the next comes in.
    pub(super) fn excess(&self, class: SizeClass) -> usize {
        self.room.set((LIST_BYTES / class.size()).max(2) as u16);
        if self.is_full() { self.len().div_ceil(2) } else { 0 }
    }

    /// How many blocks to refill with. It starts small, since a class may be used only a few times
    /// before the next reset.
    #[inline]
    pub(super) fn next_batch(&self) -> usize {
        let batch = self.batch.get();
        self.batch.set(batch.saturating_mul(6).min(BATCH as u8));
        batch.into()
    }

    /// Pops blocks into `places` while `is_sound` says so of each, and returns how many.
    #[inline(always)]
    pub(super) fn pop_while(
        &self,
        places: &mut [MaybeUninit<Block>],
        mut is_sound: impl FnMut(Block) -> bool,
    ) -> usize {
        let mut count = 0;
        for place in places {
            let Some(block) = self.newest().filter(|&block| is_sound(block)) else { break };
            self.list.pop();
            place.write(block);
            count += 1;
        }
        self.len.update(|len| len.wrapping_sub(count as u32));
        count
    }

    /// # Safety
    /// As for `push`, of each block.
    #[inline(always)]
    pub(super) unsafe fn push_all(&self, blocks: &[Block]) {
        // SAFETY: passed on to the caller.
        blocks.iter().for_each(|&block| unsafe { self.list.push(block) });
        self.len.update(|len| len.wrapping_add(blocks.len() as u32));
    }

    /// # Safety
    /// The block is of the cache's class and pool, and the caller's to give up.
    #[inline(always)]
    pub(super) unsafe fn push(&self, block: Block) {
        // SAFETY: passed on to the caller.
        unsafe { self.list.push(block) };
        self.len.update(|len| len.wrapping_add(1));
    }

    /// Lets go of the blocks without following their links.
    #[inline]
    pub(super) fn abandon(&self) {
        self.list.take();
        self.len.set(0);
        self.batch.set(FIRST_BATCH);
    }

    #[cfg(feature = "__testing")]
    pub(super) fn walk(&self, visit: impl FnMut(Block) -> bool) {
        self.list.walk(visit);
    }
}
