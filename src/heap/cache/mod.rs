//! A thread's free blocks, kept by class, so that most allocations and frees are a pop and a push.
//!
//! Everything else is done under a *claim*, by the owner or by a thread that takes the blocks back.
//! Nobody ever waits for a claim: an owner that finds its cache claimed goes around it.

mod owned;
mod room;
mod stack;

use crate::memory::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::memory::atomic::{AtomicBool, AtomicPtr, AtomicU32, AtomicUsize, fence};
use core::cell::Cell;
use core::mem::MaybeUninit;
use core::ptr::{self, NonNull};

pub(super) use owned::{Owned, allocate_uncached};
use room::History;
use stack::Stack;

use super::central_lists;
use super::shards::Trip;
use crate::block::{Block, SizeClass};
use crate::memory::os::{self, Instant};

/// How often a cache in use gives back its blocks, whose spans they would otherwise pin for good.
pub(super) const PERIOD_MILLIS: u32 = 250;
/// The slots that a cache's stacks are laid out in. Only those that are used are ever touched.
pub(super) const SLOTS: usize = 16 << 10;

/// Invariant: the class's stack has `capacity` slots, unless the cache `was_taken`. Once it has any,
/// it may fill `room` of them.
struct Quota {
    room: Cell<u16>,
    capacity: Cell<u16>,
    history: History,
}

/// Invariant: `slots` is valid for `SLOTS`, of which the stacks have the first `slots_used`. The cells
/// belong to whoever has set `claimed`. `room_bytes` and `room_blocks` are sums over the quotas.
#[repr(C)]
pub(super) struct Cache {
    /// The stacks' parts. In arrays of words, the class is an index that needs no scaling.
    tops: [AtomicPtr<Block>; SizeClass::COUNT],
    floors: [AtomicPtr<Block>; SizeClass::COUNT],
    ceilings: [AtomicPtr<Block>; SizeClass::COUNT],
    quotas: [Quota; SizeClass::COUNT],
    claimed: AtomicBool,
    was_taken: Cell<bool>,
    has_owner: AtomicBool,
    /// When the owner last gave everything back, in milliseconds.
    emptied_at: AtomicU32,
    room_bytes: AtomicUsize,
    room_blocks: Cell<usize>,
    slots: NonNull<Block>,
    slots_used: Cell<usize>,
    /// The most that `slots_used` has been since the slots were last released.
    slots_touched: Cell<usize>,
}

// SAFETY: the struct's invariant, and the stacks' own.
unsafe impl Sync for Cache {}

impl Cache {
    /// # Safety
    /// `slots` is valid for `SLOTS` for good, and ends a mapping of the cache's own. Without any, the
    /// cache can never be claimed.
    pub(super) const unsafe fn new(slots: Option<NonNull<Block>>) -> Self {
        Self {
            tops: [const { AtomicPtr::new(ptr::null_mut()) }; _],
            floors: [const { AtomicPtr::new(stack::CLOSED) }; _],
            ceilings: [const { AtomicPtr::new(ptr::null_mut()) }; _],
            quotas: [const {
                Quota { room: Cell::new(0), capacity: Cell::new(0), history: History::new() }
            }; _],
            claimed: AtomicBool::new(slots.is_none()),
            was_taken: Cell::new(false),
            has_owner: AtomicBool::new(false),
            emptied_at: AtomicU32::new(0),
            room_bytes: AtomicUsize::new(0),
            room_blocks: Cell::new(0),
            slots: if let Some(slots) = slots { slots } else { NonNull::dangling() },
            slots_used: Cell::new(0),
            slots_touched: Cell::new(0),
        }
    }

    #[inline(always)]
    fn stack(&self, class: SizeClass) -> Stack<'_> {
        Stack {
            top: class.entry(&self.tops),
            floor: class.entry(&self.floors),
            ceiling: class.entry(&self.ceilings),
        }
    }

    fn stacks(&self) -> impl Iterator<Item = Stack<'_>> {
        SizeClass::all().map(|class| self.stack(class))
    }

    /// # Safety
    /// The caller is the owner.
    #[inline(always)]
    pub(super) unsafe fn pop(&self, class: SizeClass) -> Option<Block> {
        // SAFETY: passed on to the caller.
        unsafe { self.stack(class).pop() }
    }

    /// # Safety
    /// As for `Stack::push`, and the block is this heap's.
    #[inline(always)]
    pub(super) unsafe fn push(&self, class: SizeClass, block: Block) -> bool {
        // SAFETY: passed on to the caller.
        unsafe { self.stack(class).push(block) }
    }

    /// # Safety
    /// The caller is the owner.
    #[inline(always)]
    pub(super) unsafe fn accepts(&self, class: SizeClass, block: Block) -> bool {
        // SAFETY: passed on to the caller.
        unsafe { self.stack(class).slot_for(block).is_some() }
    }

    /// Whether the block is the one that was freed last.
    ///
    /// # Safety
    /// The caller is the owner.
    #[inline(always)]
    pub(super) unsafe fn is_newest(&self, class: SizeClass, block: Block) -> bool {
        // SAFETY: passed on to the caller.
        unsafe { self.stack(class).newest() == Some(block) }
    }

    #[inline]
    pub(super) fn blocks(&self, class: SizeClass) -> usize {
        self.stack(class).len().min(room::MOST_BLOCKS.into())
    }

    pub(super) fn is_claimed(&self) -> bool {
        self.claimed.load(Relaxed)
    }

    pub(super) fn has_owner(&self) -> bool {
        self.has_owner.load(Acquire)
    }

    /// A thread says so before it first uses the cache, and after it last does.
    pub(super) fn set_has_owner(&self, has_owner: bool) {
        self.has_owner.store(has_owner, Release);
        // With the fence in `take_back`, either a taker sees the owner or the owner sees closed stacks.
        fence(SeqCst);
    }

    pub(super) fn has_room(&self) -> bool {
        self.room_bytes.load(Relaxed) > 0
    }

    #[inline]
    pub(super) fn periods_since_emptied(&self, now: Instant) -> u32 {
        now.millis_since(Instant::from_millis(self.emptied_at.load(Relaxed))) / PERIOD_MILLIS
    }

    #[inline]
    fn try_claim(&self) -> Option<Claim<'_>> {
        self.claimed.compare_exchange(false, true, Acquire, Relaxed).is_ok().then(|| Claim(self))
    }

    /// # Safety
    /// The caller is the owner, and has no claim yet.
    #[inline]
    pub(super) unsafe fn claim_own(&self, trip: &Trip) -> Option<Owned<'_>> {
        let owned = Owned(self.try_claim()?);
        let is_unfair = room::is_unfair(self.room_bytes.load(Relaxed));
        let periods = self.periods_since_emptied(trip.now).max(is_unfair.into());
        if periods > 0 || self.was_taken.get() {
            owned.empty(trip);
            owned.0.halve_rooms(periods);
            self.emptied_at.store(trip.now.millis(), Relaxed);
        }
        Some(owned)
    }

    /// Takes back the cache's blocks and room, whatever its owner is doing, but for a block that the
    /// owner is freeing or failing to take at this moment. False if the other threads cannot be fenced.
    pub(super) fn take_back(&self, trip: &Trip) -> bool {
        let Some(claim) = self.try_claim() else { return true };
        self.was_taken.set(true);
        let has_blocks = self.stacks().any(|stack| stack.len() > 0);
        let floors = SizeClass::ALL.map(|class| self.stack(class).close());
        fence(SeqCst);
        let has_owner = self.has_owner();
        let is_ours = !has_owner || has_blocks && os::fence_other_threads();
        for (class, floor) in SizeClass::all().zip(floors) {
            if is_ours {
                // SAFETY: any owner was fenced after the stack was closed, so its blocks are ours.
                unsafe { give_copies(class, self.stack(class).take(floor), trip) };
            } else {
                self.stack(class).reopen(floor);
            }
        }
        if !has_owner {
            // SAFETY: the stacks are empty and refuse pushes, as any new owner will see.
            unsafe { claim.release_slots() };
        }
        let is_done = is_ours || !has_blocks;
        if is_done {
            claim.halve_rooms(u32::MAX);
        }
        is_done
    }

    /// # Safety
    /// No thread is using the cache.
    #[cfg(feature = "__testing")]
    pub(super) unsafe fn audit(&self) -> crate::span::audit::Verdict {
        use crate::span::audit::{cached_block, require};
        let (mut bytes, mut blocks) = (0, 0);
        for (class, quota) in SizeClass::all().zip(&self.quotas) {
            let (len, room) = (self.stack(class).len(), usize::from(quota.room.get()));
            (bytes, blocks) = (bytes + room * class.size(), blocks + room);
            require(len <= room || self.was_taken.get(), "a class keeps within its room")?;
            // SAFETY: the stack's invariant.
            for &block in unsafe { self.stack(class).slots(len).as_ref().assume_init_ref() } {
                cached_block(block, class, super::address_map::tag(block.address()))?;
            }
        }
        require(
            (bytes, blocks) == (self.room_bytes.load(Relaxed), self.room_blocks.get()),
            "a cache counts its room",
        )
    }
}

/// `central_lists::give`, for blocks whose slots are only to be read.
///
/// # Safety
/// As for `central_lists::give`.
unsafe fn give_copies(class: SizeClass, blocks: &[Block], trip: &Trip) {
    let mut copy = [MaybeUninit::uninit(); 256];
    for blocks in blocks.chunks(copy.len()) {
        // SAFETY: passed on to the caller.
        unsafe {
            central_lists::give(class, copy[..blocks.len()].write_copy_of_slice(blocks), trip)
        };
    }
}

struct Claim<'a>(&'a Cache);

impl Drop for Claim<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.claimed.store(false, Release);
    }
}

impl Claim<'_> {
    /// Changes the books. The stack is left to the caller.
    #[inline]
    fn set_room(&self, class: SizeClass, room: u16) {
        let (cache, old) = (self.0, usize::from(class.entry(&self.0.quotas).room.replace(room)));
        let bytes =
            cache.room_bytes.load(Relaxed) + usize::from(room) * class.size() - old * class.size();
        cache.room_bytes.store(bytes, Relaxed);
        cache.room_blocks.update(|blocks| blocks + usize::from(room) - old);
    }

    /// Gives the pages of slots to the operating system. An owner may always be about to use a slot,
    /// so a sleeping thread keeps them.
    ///
    /// # Safety
    /// No slot is used again before the stacks are laid out afresh.
    unsafe fn release_slots(&self) {
        let (slots, page) = (self.0.slots.cast::<u8>(), os::page_size());
        let (lead, used) =
            (slots.align_offset(page), self.0.slots_touched.take() * size_of::<Block>());
        if used > lead {
            // SAFETY: the slots' mapping ends on a page boundary, and they hold nothing of value.
            unsafe {
                let len = (used - lead).next_multiple_of(page);
                os::discard(NonNull::slice_from_raw_parts(slots.add(lead), len));
            }
        }
    }

    /// No stack may accept a push afterwards.
    fn halve_rooms(&self, times: u32) {
        let before = self.0.room_bytes.load(Relaxed);
        for (class, quota) in SizeClass::all().zip(&self.0.quotas) {
            self.set_room(class, quota.room.get().checked_shr(times).unwrap_or(0));
            quota.history.halve(times);
        }
        room::give_up(before - self.0.room_bytes.load(Relaxed));
    }
}
