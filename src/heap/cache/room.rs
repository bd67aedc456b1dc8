//! How many blocks of each class a cache may hold.
//!
//! A class earns *room* when it runs out of blocks: as much as it has given back since it last did,
//! since it could have kept those. Without reuse it gets only enough to move blocks in batches. Each
//! period a cache gives back its blocks and half its room, and it may grow only while its room is less
//! than what is left of one budget for the whole process.

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::block::SizeClass;
use crate::memory::os;

const BUDGET_PER_PROCESSOR: usize = 8 << 20;
/// A cache may have this much whatever is left of the budget.
const ALWAYS_ALLOWED: usize = 32 << 10;
const MOST_BYTES: usize = 1 << 20;
pub(super) const MOST_BLOCKS: usize = 4096;
/// The most blocks that one refill brings.
const BATCH_BYTES: usize = 32 << 10;
const BATCH_BLOCKS: usize = 256;
/// Batches start this small, for threads that never need more.
const FIRST_BYTES: usize = 512;
/// What a class that only frees may gather, so long as that is several blocks.
const FREE_ONLY_BYTES: usize = 8 << 10;

/// The room of all caches, in bytes.
static GRANTED: AtomicUsize = AtomicUsize::new(0);

/// Numbers of blocks.
#[derive(Clone, Copy)]
pub(super) struct Limits {
    first: u16,
    pub(super) batch: u16,
    pub(super) free_only: u16,
    pub(super) most: u16,
}

#[inline]
pub(super) fn limits(class: SizeClass) -> Limits {
    const fn blocks(bytes: usize, class: SizeClass, most: usize) -> u16 {
        (if bytes / class.size() < most { bytes / class.size() } else { most }) as u16
    }
    const LIMITS: &[Limits; SizeClass::COUNT] = &{
        let mut all = [Limits { first: 0, batch: 0, free_only: 0, most: 0 }; SizeClass::COUNT];
        let mut index = 0;
        while let Some(class) = SizeClass::from_byte(index) {
            let free_only = blocks(FREE_ONLY_BYTES, class, BATCH_BLOCKS);
            all[index as usize] = Limits {
                first: blocks(FIRST_BYTES, class, 8),
                batch: blocks(BATCH_BYTES, class, BATCH_BLOCKS),
                free_only: if free_only > 4 { free_only } else { 0 },
                most: blocks(MOST_BYTES, class, MOST_BLOCKS),
            };
            index += 1;
        }
        all
    };
    *class.entry(LIMITS)
}

impl Limits {
    /// The next step on the way to `most` blocks.
    #[inline]
    fn step_towards(self, most: u16, room: u16) -> u16 {
        (4 * room).max(self.first).max(2).min(most).max(room)
    }

    /// The room for a class that has run out, after giving back so many blocks.
    #[inline]
    pub(super) fn after_running_out(self, room: u16, given_back: u16) -> u16 {
        let reused = if given_back <= self.most { given_back } else { 0 };
        self.step_towards(2 * self.batch, room).max(room + reused).min(self.most)
    }

    /// The room for a class that is full. One that has given back more than it could ever keep is
    /// only freeing, and each block that it holds may be all that keeps a span from being released.
    #[inline]
    pub(super) fn after_filling_up(self, room: u16, given_back: u16) -> u16 {
        self.step_towards(
            self.free_only,
            if given_back <= self.most { room } else { room.min(self.free_only) },
        )
    }
}

/// Gets up to `wanted` more blocks of room for a cache that has `own` bytes of it.
#[inline]
pub(super) fn grant(class: SizeClass, wanted: usize, own: usize) -> usize {
    let left = (BUDGET_PER_PROCESSOR * os::processors()).saturating_sub(GRANTED.load(Relaxed));
    // What it takes counts twice: as more of its own, and as less that is left.
    let most = (left.saturating_sub(own) / 2).max(ALWAYS_ALLOWED.saturating_sub(own));
    let blocks = if wanted * class.size() <= most { wanted } else { most / class.size() };
    if blocks > 0 {
        GRANTED.fetch_add(blocks * class.size(), Relaxed);
    }
    blocks
}

pub(super) fn give_up(bytes: usize) {
    if bytes > 0 {
        GRANTED.fetch_sub(bytes, Relaxed);
    }
}
