//! The cache's slow paths: when blocks come from the depot and go back to it, and how many.

use super::Cache;
use super::limits::{
    DOUBLED_BYTES, FIRST_REFILL_BYTES, LARGE_BLOCKS_PER_CLASS, MOST_CREDIT, MOST_DOUBLINGS,
    MOST_RESCUES, SCATTERED_BATCH, SCATTERED_FLUSHES, batch, doubling_bytes,
};
use crate::block::{Block, SizeClass};
use crate::span::depot::{Depot, Reach};

impl Cache {
    /// # Safety
    /// `depot` is this cache's.
    #[inline]
    pub(crate) unsafe fn allocate(&self, class: SizeClass, depot: &impl Depot) -> Option<Block> {
        if class.entry(&self.bins).active.newest().is_none() {
            self.refill(class, depot);
        }
        self.pop(class)
    }

    /// Makes room first, so that the block is the newest afterwards.
    ///
    /// # Safety
    /// As for `push`. The block is not the newest, and `depot` is this cache's.
    #[inline]
    pub(crate) unsafe fn free(&self, class: SizeClass, block: Block, depot: &impl Depot) {
        if !class.is_small() {
            self.make_room_for_large(class, depot);
        } else if self.is_out_of_credit(class) {
            self.renew_credit(class, depot);
        }
        // SAFETY: passed on to the caller. There is credit and room now, so this succeeds.
        unsafe { self.push(class, block) };
    }

    /// Returns every block to the depot. Refills and lists shrink a step, and must earn it again.
    ///
    /// # Safety
    /// `depot` is this cache's.
    pub(crate) unsafe fn flush(&self, depot: &impl Depot) {
        for class in SizeClass::all() {
            self.flush_active(class, depot);
            self.flush_spare(class, depot);
            let reserve = class.entry(&self.reserves);
            reserve.refills.update(|refills| refills.saturating_sub(1));
            reserve.flushed_since_refill.set(false);
            if let Some(fewer) = reserve.doublings.get().checked_sub(1) {
                reserve.doublings.set(fewer);
                self.doubled_bytes.update(|bytes| bytes - doubling_bytes(class, fewer));
            }
        }
        self.large_bytes.set(0);
    }

    /// Whether to give up cached blocks, once more, so that the footprint need not grow.
    pub(crate) fn spend_rescue(&self) -> bool {
        self.rescues.replace(MOST_RESCUES.min(self.rescues.get() + 1)) < MOST_RESCUES
    }

    pub(crate) fn renew_rescues(&self) {
        self.rescues.set(0);
    }

    #[inline(never)]
    fn refill(&self, class: SizeClass, depot: &impl Depot) {
        let (bin, reserve) = (class.entry(&self.bins), class.entry(&self.reserves));
        reserve.scattered_flushes.set(0);
        if reserve.spare.newest().is_some() {
            bin.active.swap(&reserve.spare);
            // The list is full, so it gets no credit to grow on.
            bin.reset(reserve.spare_len.get() as usize, 0);
            reserve.spare_len.set(0);
            return;
        }
        let doublings = reserve.doublings.get();
        let doubled_bytes = self.doubled_bytes.get() + doubling_bytes(class, doublings);
        if reserve.flushed_since_refill.take()
            && doublings < MOST_DOUBLINGS
            && doubled_bytes <= DOUBLED_BYTES
        {
            reserve.doublings.set(doublings + 1);
            self.doubled_bytes.set(doubled_bytes);
        }
        let bytes = FIRST_REFILL_BYTES << (2 * reserve.refills.get());
        let want = if bytes < batch(class) * class.size() {
            reserve.refills.update(|refills| refills + 1);
            (bytes / class.size()).max(1)
        } else {
            batch(class)
        };
        // Idle large blocks are used up before the heap's footprint grows.
        let run = depot.fetch(class, want, Reach::AtHand).or_else(|| {
            if self.large_bytes.get() > 0 && self.spend_rescue() {
                SizeClass::large().for_each(|class| self.flush_active(class, depot));
            }
            depot.fetch(class, want, Reach::Anywhere)
        });
        if let Some(run) = run {
            if !class.is_small() {
                self.large_bytes.update(|bytes| bytes + run.len() * class.size());
            }
            bin.reset(run.len(), bin.credit.get() as usize);
            bin.active.push_run(run);
        }
    }

    #[inline]
    fn renew_credit(&self, class: SizeClass, depot: &impl Depot) {
        let (bin, reserve) = (class.entry(&self.bins), class.entry(&self.reserves));
        let scattered = &reserve.scattered_flushes;
        let is_scattered = scattered.get() >= SCATTERED_FLUSHES;
        let full = if is_scattered {
            batch(class).min(SCATTERED_BATCH)
        } else {
            batch(class) << reserve.doublings.get()
        };
        let mut len = bin.len();
        if len >= full {
            let mut flushed = reserve.spare_len.get() as usize;
            let mut runs = self.flush_spare(class, depot);
            reserve.flushed_since_refill.set(flushed > 0);
            bin.active.swap(&reserve.spare);
            reserve.spare_len.set(len as u32);
            if is_scattered {
                (flushed, runs) = (len, self.flush_spare(class, depot));
            }
            scattered
                .update(|streak| if runs * 2 > flushed { streak.saturating_add(1) } else { 0 });
            len = 0;
        } else if is_scattered {
            scattered.set(0);
        }
        bin.reset(len, full.min(batch(class)).min(MOST_CREDIT));
    }

    #[inline]
    fn make_room_for_large(&self, class: SizeClass, depot: &impl Depot) {
        let bin = class.entry(&self.bins);
        if bin.len() >= LARGE_BLOCKS_PER_CLASS {
            self.flush_active(class, depot);
        }
        if !self.has_room_for_large(class) {
            self.evict_large(class, depot);
        }
        if self.is_out_of_credit(class) {
            bin.reset(bin.len(), LARGE_BLOCKS_PER_CLASS);
        }
    }

    #[inline(never)]
    fn evict_large(&self, incoming: SizeClass, depot: &impl Depot) {
        let count = SizeClass::large().count();
        let turn = usize::from(self.evictions.get()) % count;
        for class in SizeClass::large().skip(turn).chain(SizeClass::large().take(turn)) {
            self.flush_active(class, depot);
            self.evictions.update(|evictions| evictions.wrapping_add(1));
            if self.has_room_for_large(incoming) {
                return;
            }
        }
        // Every list is empty, so only a damaged one can have left the count high.
        self.large_bytes.set(0);
    }

    #[inline]
    fn flush_active(&self, class: SizeClass, depot: &impl Depot) {
        let bin = class.entry(&self.bins);
        if bin.active.newest().is_some() {
            let len = bin.len();
            bin.reset(0, bin.credit.get() as usize);
            depot.flush(class, bin.active.take(), len);
            if !class.is_small() {
                self.large_bytes.update(|bytes| bytes.saturating_sub(len * class.size()));
            }
        }
    }

    /// Returns how many runs the blocks made.
    #[inline]
    fn flush_spare(&self, class: SizeClass, depot: &impl Depot) -> usize {
        let reserve = class.entry(&self.reserves);
        let len = reserve.spare_len.get() as usize;
        reserve.spare_len.set(0);
        if len == 0 { 0 } else { depot.flush(class, reserve.spare.take(), len) }
    }
}
