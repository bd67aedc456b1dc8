//! Free blocks kept at hand by class, so that most allocations and frees are a pop and a push.
//!
//! A small class has two lists. Frees fill the active one; a full active list becomes the spare, and
//! the old spare goes back to its spans. An empty active list takes over the spare before it asks the
//! depot. So at least a whole batch of operations lies between a flush and the next refill.
//!
//! A free spends *credit*, which allocations do not give back. The slow path therefore comes round
//! even when the cache always hits, and gives the heap a pulse at no cost to the fast path.

use core::cell::Cell;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::depot::{Depot, Reach};
use super::tag::Tag;
use crate::block::{Block, FreeList, SizeClass};
use crate::report::{Fault, MisuseKind};

/// A full list holds about this much.
const BATCH_BYTES: usize = 32 << 10;
/// The fewest blocks in a full list of a small class.
const LEAST_BATCH: usize = 16;
/// A class's first refill is this small, for threads that never need more.
const FIRST_REFILL_BYTES: usize = 512;
const MOST_CREDIT: usize = 256;
/// A class that flushes blocks only to fetch them again doubles its lists, this many times at most.
const MOST_DOUBLINGS: u8 = 4;
/// What all doublings together may add.
const DOUBLED_BYTES: usize = 4 << 20;
/// The large classes share one budget, since few of them are in use at once.
const LARGE_BYTES: usize = 8 << 20;
const LARGE_BLOCKS_PER_CLASS: usize = 64;
/// After this many scattered flushes in a row, a class keeps one short list and no spare:
/// the program is freeing in random order, so each cached block may be all that pins a span.
const SCATTERED_FLUSHES: u8 = 4;
const SCATTERED_BATCH: usize = 64;
/// Cached blocks are given up to spare the footprint only so often. A program that needs it more
/// often has a working set that does not fit, and would miss the cache every time.
const MOST_RESCUES: u16 = 1024;

/// A number that one thread writes and any may read. It never needs a read-modify-write.
struct Counter(AtomicU32);

impl Counter {
    const fn zero() -> Self {
        Self(AtomicU32::new(0))
    }

    #[inline(always)]
    fn get(&self) -> u32 {
        self.0.load(Relaxed)
    }

    #[inline(always)]
    fn set(&self, value: u32) {
        self.0.store(value, Relaxed);
    }
}

/// What the fast paths touch.
///
/// Invariant: `active` has `balance - credit` blocks. A pop lowers the one and a push the other.
struct Bin {
    active: FreeList,
    balance: Counter,
    credit: Counter,
}

impl Bin {
    /// Clamped, for a reader on another thread and for a list that misuse has made too long.
    #[inline]
    fn len(&self) -> usize {
        self.balance.get().wrapping_sub(self.credit.get()).cast_signed().max(0) as usize
    }

    #[inline]
    fn reset(&self, len: usize, credit: usize) {
        self.balance.set((len + credit) as u32);
        self.credit.set(credit as u32);
    }
}

/// Invariant: `spare` has `spare_len` blocks.
struct Reserve {
    spare: FreeList,
    spare_len: Counter,
    /// How many times the refill has grown.
    refills: Cell<u8>,
    doublings: Cell<u8>,
    flushed_since_refill: Cell<bool>,
    scattered_flushes: Cell<u8>,
}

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

/// How many blocks make a full list, and the largest refill.
#[inline]
fn batch(class: SizeClass) -> usize {
    const BATCHES: &[u16; SizeClass::COUNT] = &{
        let mut batches = [0; SizeClass::COUNT];
        let mut index = 0;
        while let Some(class) = SizeClass::from_byte(index) {
            let least = if class.is_small() { LEAST_BATCH } else { 1 };
            let blocks = BATCH_BYTES / class.size();
            batches[index as usize] = if blocks < least { least } else { blocks } as u16;
            index += 1;
        }
        batches
    };
    usize::from(*class.entry(BATCHES))
}

/// What the next doubling adds to the class's two lists.
fn doubling_bytes(class: SizeClass, doublings: u8) -> usize {
    (2 * batch(class) * class.size()) << doublings
}

impl Cache {
    pub(crate) const fn new() -> Self {
        const fn bin() -> Bin {
            Bin { active: FreeList::new(), balance: Counter::zero(), credit: Counter::zero() }
        }
        const fn reserve() -> Reserve {
            Reserve {
                spare: FreeList::new(),
                spare_len: Counter::zero(),
                refills: Cell::new(0),
                doublings: Cell::new(0),
                flushed_since_refill: Cell::new(false),
                scattered_flushes: Cell::new(0),
            }
        }
        Self {
            bins: [const { bin() }; SizeClass::COUNT],
            reserves: [const { reserve() }; SizeClass::COUNT],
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

    /// Each list of the class, with the length that it should have.
    #[cfg(feature = "__testing")]
    pub(super) fn lists(&self, class: SizeClass) -> [(&FreeList, usize); 2] {
        let (bin, reserve) = (class.entry(&self.bins), class.entry(&self.reserves));
        [(&bin.active, bin.len()), (&reserve.spare, reserve.spare_len.get() as usize)]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limits_add_up_to_the_documented_bound() {
        let most_bytes = |class: SizeClass| {
            let list = batch(class) + batch(class).min(MOST_CREDIT);
            class.size() * if class.is_small() { 2 * list } else { batch(class) - 1 }
        };
        assert!(
            SizeClass::all().map(most_bytes).sum::<usize>() + LARGE_BYTES + DOUBLED_BYTES
                <= 20 << 20
        );
    }
}
