//! One thread's cache.

use core::cell::Cell;
use core::ptr::{self, NonNull};

use super::pulse::Pulse;
use super::room::{self, Budget, History};
use super::stack::{CLOSED, Stack};
use crate::block::{Block, SizeClass};
use crate::heap::trip::{PERIOD_MILLIS, Shard};
use crate::memory::Lock;
use crate::memory::atomic::{AtomicBool, AtomicPtr, AtomicU32, AtomicUsize, Ordering::Relaxed};
use crate::memory::os::Instant;

/// The slots that a cache's stacks are laid out in. Only those that are used are ever touched.
pub(super) const SLOTS: usize = 16 << 10;

/// Invariant: the class's stack has `capacity` slots, unless the cache is closed. Once it has any, it
/// may fill `room` of them.
pub(in crate::heap) struct Quota {
    pub(in crate::heap) room: Cell<u16>,
    pub(super) capacity: Cell<u16>,
    pub(super) history: History,
}

/// Invariant: any `slots` are valid for `SLOTS`, of which the stacks have the first `slots_used`. The
/// pulse is the owner's, and `next_unowned` the registry's. The other cells, and changes to the other
/// atomics, belong to whoever holds `lock`. `room_bytes` and `room_blocks` are sums over the quotas.
#[repr(C, align(64))]
pub(in crate::heap) struct Cache {
    /// The stacks' parts. In arrays of words, the class is an index that needs no scaling.
    tops: [AtomicPtr<Block>; SizeClass::COUNT],
    floors: [AtomicPtr<Block>; SizeClass::COUNT],
    ceilings: [AtomicPtr<Block>; SizeClass::COUNT],
    bottoms: [AtomicPtr<Block>; SizeClass::COUNT],
    pub(in crate::heap) quotas: [Quota; SizeClass::COUNT],
    pub(in crate::heap) pulse: Pulse,
    pub(in crate::heap) shard: Shard,
    pub(super) lock: Lock<()>,
    pub(super) has_owner: AtomicBool,
    /// If another thread has closed the stacks, how many fences there had been by then.
    pub(in crate::heap) closed_after: Cell<Option<u64>>,
    /// When the owner last gave everything back, in milliseconds.
    pub(super) emptied_at: AtomicU32,
    /// When a thread last exited with it.
    pub(super) left_at: Cell<Option<Instant>>,
    pub(in crate::heap) room_bytes: AtomicUsize,
    pub(in crate::heap) room_blocks: Cell<usize>,
    pub(super) slots: Option<NonNull<Block>>,
    pub(super) slots_used: Cell<usize>,
    /// The most that `slots_used` has been since the slots were last released.
    pub(super) slots_touched: Cell<usize>,
    pub(super) older: Option<&'static Cache>,
    pub(super) next_unowned: Cell<Option<&'static Cache>>,
}

// SAFETY: the struct's invariant, and the stacks' own. A cache with no slots, which threads share, never
// gives a block, so its pulse is never written.
unsafe impl Sync for Cache {}

impl Cache {
    /// # Safety
    /// Any `slots` are valid for `SLOTS` for good, and end a mapping of the cache's own.
    pub(super) const unsafe fn new(
        shard: Shard,
        slots: Option<NonNull<Block>>,
        older: Option<&'static Self>,
    ) -> Self {
        Self {
            tops: [const { AtomicPtr::new(ptr::null_mut()) }; _],
            floors: [const { AtomicPtr::new(CLOSED) }; _],
            ceilings: [const { AtomicPtr::new(ptr::null_mut()) }; _],
            bottoms: [const { AtomicPtr::new(CLOSED) }; _],
            quotas: [const {
                Quota { room: Cell::new(0), capacity: Cell::new(0), history: History::new() }
            }; _],
            pulse: Pulse::new(),
            shard,
            lock: Lock::new(()),
            has_owner: AtomicBool::new(false),
            closed_after: Cell::new(None),
            emptied_at: AtomicU32::new(0),
            left_at: Cell::new(None),
            room_bytes: AtomicUsize::new(0),
            room_blocks: Cell::new(0),
            slots,
            slots_used: Cell::new(0),
            slots_touched: Cell::new(0),
            older,
            next_unowned: Cell::new(None),
        }
    }

    #[inline(always)]
    pub(in crate::heap) fn stack(&self, class: SizeClass) -> Stack<'_> {
        Stack {
            bottom: class.entry(&self.bottoms),
            top: class.entry(&self.tops),
            floor: class.entry(&self.floors),
            ceiling: class.entry(&self.ceilings),
        }
    }

    pub(in crate::heap) fn blocks(&self, class: SizeClass) -> usize {
        self.stack(class).len().min(room::MOST_BLOCKS.into())
    }

    #[inline]
    pub(super) fn periods_since_emptied(&self, now: Instant) -> u32 {
        now.millis_since(Instant::from_millis(self.emptied_at.load(Relaxed))) / PERIOD_MILLIS
    }

    /// Changes the books, under the lock. The stack and the budget are left to the caller.
    #[inline]
    pub(super) fn set_room(&self, class: SizeClass, room: u16) {
        let (old, new) =
            (usize::from(class.entry(&self.quotas).room.replace(room)), usize::from(room));
        self.room_bytes.store(
            self.room_bytes.load(Relaxed) + new * class.size() - old * class.size(),
            Relaxed,
        );
        self.room_blocks.update(|blocks| blocks + new - old);
    }

    /// The caller has the lock, and no stack accepts a push.
    pub(super) fn halve_rooms(&self, times: u32, budget: &Budget) {
        let before = self.room_bytes.load(Relaxed);
        for (class, quota) in SizeClass::all().zip(&self.quotas) {
            if quota.room.get() > 0 {
                self.set_room(class, quota.room.get().checked_shr(times).unwrap_or(0));
            }
            quota.history.halve(times);
        }
        budget.give_up(before - self.room_bytes.load(Relaxed));
    }
}
