//! What a cache's owner does when a stack runs out or fills up.

use crate::memory::atomic::Ordering::Relaxed;
use core::mem::MaybeUninit;
use core::ptr::{self, NonNull};

use super::stack::Stack;
use super::{Claim, Quota, SLOTS, room};
use crate::block::{Block, SizeClass};
use crate::heap::central_lists;
use crate::heap::shards::Trip;
use crate::report::{Fault, MisuseKind};
use crate::route::{Served, Zeroing};

/// With this much room in all, the slots hold every stack once they are laid out afresh.
const MOST_ROOM: usize = (SLOTS - SizeClass::COUNT) / 2;

/// A cache that its owner has claimed.
pub(in crate::heap) struct Owned<'a>(pub(super) Claim<'a>);

impl Owned<'_> {
    #[inline]
    fn quota(&self, class: SizeClass) -> &Quota {
        class.entry(&self.0.0.quotas)
    }

    #[inline]
    fn stack(&self, class: SizeClass) -> Stack<'_> {
        self.0.0.stack(class)
    }

    /// Takes the blocks out of the stack's care, and leaves it as it is.
    ///
    /// # Safety
    /// The stack is set or cleared before it is next used.
    #[inline]
    unsafe fn blocks<'a>(&self, class: SizeClass) -> &'a mut [Block] {
        let stack = self.stack(class);
        // SAFETY: the stack's invariant, and no taker has a claim.
        unsafe { stack.slots(stack.len()).as_mut().assume_init_mut() }
    }

    /// Gives back every block, and takes the slots away from the stacks.
    pub(in crate::heap) fn empty(&self, trip: &Trip) {
        let cache = self.0.0;
        for (class, quota) in SizeClass::all().zip(&cache.quotas) {
            // SAFETY: the blocks are the cache's, and the stack is cleared.
            unsafe { central_lists::give(class, self.blocks(class), trip) };
            self.stack(class).clear();
            quota.capacity.set(0);
        }
        cache.slots_used.set(0);
        cache.was_taken.set(false);
    }

    /// Runs a request. If that needs new memory, a large cache first gives back its blocks.
    #[inline(always)]
    pub(in crate::heap) fn making_way(
        &self,
        trip: &Trip,
        request: impl Fn() -> Option<Served>,
    ) -> Option<Served> {
        trip.may_grow.set(self.0.0.room_bytes.load(Relaxed) <= room::LARGE_CACHE);
        loop {
            let served = request();
            if trip.may_grow.replace(true) || served.is_some() {
                return served;
            }
            self.empty(trip);
            self.0.halve_rooms(1);
        }
    }

    /// Moves the class's room towards `wanted`, as far as the budget allows. Returns what it has then.
    #[inline]
    fn adjust_room(&self, class: SizeClass, wanted: u16) -> usize {
        let (cache, room) = (self.0.0, self.quota(class).room.get());
        if wanted > room {
            let more = usize::from(wanted - room).min(MOST_ROOM - cache.room_blocks.get());
            self.0.set_room(
                class,
                room + room::grant(class, more, cache.room_bytes.load(Relaxed)) as u16,
            );
        } else if wanted < room {
            self.0.set_room(class, wanted);
            room::give_up(usize::from(room - wanted) * class.size());
        }
        self.quota(class).room.get().into()
    }

    /// Opens the stack with its present room, keeping only the newest `keep` of its blocks, which the
    /// room holds. The others must have been given back. Returns its floor.
    #[inline]
    fn lay_out(&self, class: SizeClass, mut keep: usize, trip: &Trip) -> NonNull<Block> {
        let (cache, quota) = (self.0.0, self.quota(class));
        let (room, old) =
            (usize::from(quota.room.get()), self.stack(class).slots(0).cast::<Block>());
        // SAFETY: the new slots are within the cache's and no other stack's, with one more below them.
        unsafe {
            let (newest, mut floor) = (old.add(self.stack(class).len() - keep), old);
            if quota.room.get() > quota.capacity.get() {
                let capacity = room.next_power_of_two();
                if cache.slots_used.get() + 1 + capacity > SLOTS {
                    self.stack(class).set(newest, keep, keep);
                    self.empty(trip);
                    keep = 0;
                }
                let below = cache
                    .slots
                    .add(cache.slots_used.replace(cache.slots_used.get() + 1 + capacity));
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
            return allocate_uncached(class, trip);
        }
        // SAFETY: the stack is empty and has that many slots, of which `fetch` fills so many.
        unsafe {
            let fetched =
                central_lists::fetch(class, self.stack(class).slots(wanted).as_mut(), trip)?;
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
            if blocks.is_empty() && room > 0 && central_lists::is_free(class, block) {
                trip.faults.note(Fault::new(MisuseKind::DoubleFree, block.address()));
                return self.stack(class).forbid_pushes();
            }
            let keep = if blocks.len() < room { blocks.len() } else { room::to_keep(class, room) };
            let (oldest, _) = blocks.split_at_mut(blocks.len() - keep);
            let mut given_back = oldest.len();
            if given_back > 0 {
                central_lists::give(class, oldest, trip);
            }
            self.lay_out(class, keep, trip);
            if !self.stack(class).push(block) {
                central_lists::give(class, &mut [block], trip);
                given_back += 1;
            }
            quota.history.note_given_back(given_back);
        }
    }
}

pub(in crate::heap) fn allocate_uncached(class: SizeClass, trip: &Trip) -> Option<Served> {
    let mut one = [MaybeUninit::uninit()];
    let fetched = central_lists::fetch(class, &mut one, trip)?;
    // SAFETY: `fetch` has filled the one place.
    let block = unsafe { one[0].assume_init() };
    Some(if fetched.are_zeroed { Served { block, stale: 0..0 } } else { block.into() })
}
