//! What a cache's owner does when a stack runs out or fills up.

use core::ptr::{self, NonNull};

use super::cache::{Cache, Quota, SLOTS};
use super::registry::Caches;
use super::room;
use super::stack::Stack;
use crate::block::{Block, SizeClass};
use crate::heap::trip::{PERIOD_MILLIS, Trip};
use crate::memory::atomic::Ordering::Relaxed;
use crate::report::{Fault, MisuseKind};
use crate::route::{Served, Zeroing};

/// With this much room in all, the slots hold every stack once they are laid out afresh.
const MOST_ROOM: usize = (SLOTS - SizeClass::COUNT) / 2;

/// A cache whose owner is on a trip.
///
/// Invariant: the calling thread owns the cache and has its lock, and `slots` are the cache's.
pub(in crate::heap) struct Owned<'a> {
    cache: &'a Cache,
    slots: NonNull<Block>,
    tier: &'a Caches,
}

impl<'a> Owned<'a> {
    /// Gives back the cache's blocks first, if that is due. `None` for a stand-in.
    ///
    /// # Safety
    /// The calling thread has checked the cache out, and has its lock while the result lives.
    #[inline]
    pub(in crate::heap) unsafe fn new(
        cache: &'a Cache,
        tier: &'a Caches,
        trip: &Trip,
    ) -> Option<Self> {
        let owned = Self { cache, slots: cache.slots?, tier };
        let is_unfair =
            tier.budget.0.is_unfair(cache.room_bytes.load(Relaxed), &tier.lists.pages.limit.0);
        let periods = cache.periods_since_emptied(trip.now).max(is_unfair.into());
        if periods > 0 || cache.closed_after.get().is_some() {
            owned.empty(periods, trip);
            cache.emptied_at.store(trip.now.millis(), Relaxed);
        }
        Some(owned)
    }

    /// While threads come and go quickly, a cache keeps its blocks for the next, or else for a sweep.
    ///
    /// # Safety
    /// The calling thread does not use the fast paths of the cache again.
    pub(in crate::heap) unsafe fn leave(&self, trip: &Trip) {
        let last_left_at = self.cache.left_at.replace(Some(trip.now));
        if last_left_at.is_none_or(|then| trip.now.millis_since(then) >= PERIOD_MILLIS) {
            self.empty(0, trip);
        }
        self.cache.has_owner.store(false, Relaxed);
    }

    #[inline]
    fn quota(&self, class: SizeClass) -> &Quota {
        class.entry(&self.cache.quotas)
    }

    #[inline]
    fn stack(&self, class: SizeClass) -> Stack<'_> {
        self.cache.stack(class)
    }

    /// Takes the blocks out of the stack's care, and leaves it as it is.
    ///
    /// # Safety
    /// The stack is set or cleared before it is next used.
    #[inline]
    unsafe fn blocks<'b>(&self, class: SizeClass) -> &'b mut [Block] {
        let stack = self.stack(class);
        // SAFETY: the stack's invariant, and this has the lock.
        unsafe { stack.slots(stack.len()).as_mut().assume_init_mut() }
    }

    /// Gives back every block, takes the slots away from the stacks, and halves the room so many times.
    fn empty(&self, halvings: u32, trip: &Trip) {
        for (class, quota) in SizeClass::all().zip(&self.cache.quotas) {
            if quota.capacity.take() > 0 {
                // SAFETY: the blocks are the cache's, and the stack is cleared.
                unsafe { self.tier.lists.give(class, self.blocks(class), trip) };
                self.stack(class).clear();
            }
        }
        self.cache.slots_used.set(0);
        self.cache.closed_after.set(None);
        self.cache.halve_rooms(halvings, &self.tier.budget.0);
    }

    /// Runs a request. If that needs new memory, a large cache first gives back its blocks.
    #[inline(always)]
    pub(in crate::heap) fn making_way(
        &self,
        trip: &Trip,
        request: impl Fn() -> Option<Served>,
    ) -> Option<Served> {
        trip.may_grow.set(self.cache.room_bytes.load(Relaxed) <= room::LARGE_CACHE);
        loop {
            let served = request();
            if trip.may_grow.replace(true) || served.is_some() {
                return served;
            }
            self.empty(1, trip);
        }
    }

    /// Moves the class's room towards `wanted`, as far as the budget allows. Returns what it has then.
    #[inline]
    fn adjust_room(&self, class: SizeClass, wanted: u16) -> usize {
        let (cache, budget, room) = (self.cache, &self.tier.budget.0, self.quota(class).room.get());
        if wanted > room {
            let more = usize::from(wanted - room).min(MOST_ROOM - cache.room_blocks.get());
            let more = budget.grant(
                class,
                more,
                cache.room_bytes.load(Relaxed),
                &self.tier.lists.pages.limit.0,
            );
            cache.set_room(class, room + more as u16);
        } else if wanted < room {
            cache.set_room(class, wanted);
            budget.give_up(usize::from(room - wanted) * class.size());
        }
        self.quota(class).room.get().into()
    }

    /// Opens the stack with its present room, keeping only the newest `keep` of its blocks, which the
    /// room holds. The others must have been given back. Returns its floor.
    #[inline]
    fn lay_out(&self, class: SizeClass, mut keep: usize, trip: &Trip) -> NonNull<Block> {
        let (cache, quota) = (self.cache, self.quota(class));
        let (room, old) =
            (usize::from(quota.room.get()), self.stack(class).slots(0).cast::<Block>());
        // SAFETY: the new slots are within the cache's and no other stack's, with one more below them.
        unsafe {
            let (newest, mut floor) = (old.add(self.stack(class).len() - keep), old);
            if quota.room.get() > quota.capacity.get() {
                let capacity = room.next_power_of_two();
                if cache.slots_used.get() + 1 + capacity > SLOTS {
                    self.stack(class).set(newest, keep, keep);
                    self.empty(0, trip);
                    keep = 0;
                }
                let below =
                    self.slots.add(cache.slots_used.replace(cache.slots_used.get() + 1 + capacity));
                cache.slots_touched.update(|most| most.max(cache.slots_used.get()));
                below.cast::<*mut u8>().write(ptr::null_mut());
                floor = below.add(1);
                quota.capacity.set(capacity as u16);
            }
            newest.copy_to(floor, keep);
            if quota.capacity.get() > 0 {
                self.stack(class).set(floor, keep, room);
            }
            floor
        }
    }

    /// Takes a block, and refills the class if it has run out.
    #[inline]
    pub(in crate::heap) fn allocate(
        &self,
        class: SizeClass,
        zeroing: Zeroing,
        trip: &Trip,
    ) -> Option<Served> {
        let quota = self.quota(class);
        // SAFETY: this is the owner.
        if let Some(block) = unsafe { self.stack(class).pop() } {
            return Some(block.into());
        }
        let room =
            self.adjust_room(class, quota.history.after_running_out(class, quota.room.get()));
        let floor = self.lay_out(class, 0, trip);
        let wanted = room::to_fetch(class, room);
        // A cache does not remember which blocks are zero already, which matters for whole pages.
        if wanted < 2 || zeroing == Zeroing::Zeroed && !class.is_small() {
            return self.tier.lists.fetch_one((trip.shard, class), trip);
        }
        // SAFETY: the stack is empty and has that many slots, of which `fetch` fills so many.
        unsafe {
            let fetched = self.tier.lists.fetch(
                (trip.shard, class),
                self.stack(class).slots(wanted).as_mut(),
                trip,
            )?;
            self.stack(class).set(floor, fetched.count, room);
            self.stack(class).pop().map(Served::from)
        }
    }

    /// Takes a block in, after making room for it.
    ///
    /// # Safety
    /// The caller gives up the block, which is this heap's and of the class.
    #[inline]
    pub(in crate::heap) unsafe fn free(&self, class: SizeClass, block: Block, trip: &Trip) {
        let quota = self.quota(class);
        let room = self.adjust_room(class, quota.history.after_filling_up(class, quota.room.get()));
        // SAFETY: the blocks are the cache's, and `lay_out` sets the stack. This is the owner.
        unsafe {
            let blocks = self.blocks(class);
            // With nothing cached, the block that was freed last has gone home.
            if blocks.is_empty() && room > 0 && self.tier.lists.is_free(class, block) {
                trip.faults.note(Fault::new(MisuseKind::DoubleFree, block.address()));
                return self.stack(class).close();
            }
            let keep = if blocks.len() < room { blocks.len() } else { room::to_keep(class, room) };
            let (oldest, _) = blocks.split_at_mut(blocks.len() - keep);
            let mut given_back = oldest.len();
            if given_back > 0 {
                self.tier.lists.give(class, oldest, trip);
            }
            self.lay_out(class, keep, trip);
            if !self.stack(class).push(block) {
                self.tier.lists.give(class, &mut [block], trip);
                given_back += 1;
            }
            quota.history.note_given_back(given_back);
        }
    }
}
