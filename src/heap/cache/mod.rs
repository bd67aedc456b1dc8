//! A thread's free blocks, kept by class, so that most allocations and frees are a pop and a push.
//!
//! Everything else is done under a *claim*, by the owner or by a thread that takes the blocks back.
//! Nobody ever waits for a claim: an owner that finds its cache claimed goes around it.

mod room;
mod stack;

use core::cell::Cell;
use core::mem::MaybeUninit;
use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, AtomicUsize, fence};

use room::History;
use stack::Stack;

use super::central;
use super::shards::Trip;
use crate::block::{Block, SizeClass};
use crate::memory::os::{self, Instant};
use crate::report::{Fault, MisuseKind};
use crate::route::{Served, Zeroing};

/// How often a cache in use gives back its blocks, whose spans they would otherwise pin for good.
pub(super) const PERIOD_MILLIS: u32 = 250;
/// The slots that a cache's stacks are laid out in. Only those that are used are ever touched.
pub(super) const SLOTS: usize = 16 << 10;
/// With this much room in all, the slots hold every stack once they are laid out afresh.
const MOST_ROOM: usize = (SLOTS - SizeClass::COUNT) / 2;

/// Invariant: the class's stack has `capacity` slots, unless the cache `was_taken`. Once it has any,
/// it may fill `room` of them.
struct Bin {
    room: Cell<u16>,
    capacity: Cell<u16>,
    history: History,
}

/// Invariant: `slots` is valid for `SLOTS`, of which the stacks have the first `slots_used`. The cells
/// belong to whoever has set `claimed`. `room_bytes` and `room_blocks` are sums over the bins.
#[repr(C)]
pub(super) struct Cache {
    /// The stacks' parts. In arrays of words, the class is an index that needs no scaling.
    tops: [AtomicPtr<Block>; SizeClass::COUNT],
    floors: [AtomicPtr<Block>; SizeClass::COUNT],
    ceilings: [AtomicPtr<Block>; SizeClass::COUNT],
    bins: [Bin; SizeClass::COUNT],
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
    /// `slots` is valid for `SLOTS` for good, and ends a mapping of the cache's own. Without any, the cache can never be claimed.
    pub(super) const unsafe fn new(slots: Option<NonNull<Block>>) -> Self {
        Self {
            tops: [const { AtomicPtr::new(ptr::null_mut()) }; _],
            floors: [const { AtomicPtr::new(stack::CLOSED) }; _],
            ceilings: [const { AtomicPtr::new(ptr::null_mut()) }; _],
            bins: [const { Bin { room: Cell::new(0), capacity: Cell::new(0), history: History::new() } };
                _],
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
    pub(super) unsafe fn push(
        &self,
        class: SizeClass,
        block: Block,
        last_use: impl FnOnce(Block),
    ) -> bool {
        // SAFETY: passed on to the caller.
        unsafe { self.stack(class).push(block, last_use) }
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
        self.stack(class).len().min(room::MOST_BLOCKS)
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
        let periods = self.periods_since_emptied(trip.now);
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
        for (class, bin) in SizeClass::all().zip(&self.bins) {
            let (len, room) = (self.stack(class).len(), usize::from(bin.room.get()));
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

/// `central::give`, for blocks whose slots are only to be read.
///
/// # Safety
/// As for `central::give`.
unsafe fn give_copies(class: SizeClass, blocks: &[Block], trip: &Trip) {
    let mut copy = [MaybeUninit::uninit(); 256];
    for blocks in blocks.chunks(copy.len()) {
        // SAFETY: passed on to the caller.
        unsafe { central::give(class, copy[..blocks.len()].write_copy_of_slice(blocks), trip) };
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
        let (cache, old) = (self.0, usize::from(class.entry(&self.0.bins).room.replace(room)));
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
        for (class, bin) in SizeClass::all().zip(&self.0.bins) {
            self.set_room(class, bin.room.get().checked_shr(times).unwrap_or(0));
            bin.history.halve(times);
        }
        room::give_up(before - self.0.room_bytes.load(Relaxed));
    }
}

/// A cache that its owner has claimed.
pub(super) struct Owned<'a>(Claim<'a>);

impl Owned<'_> {
    #[inline]
    fn bin(&self, class: SizeClass) -> &Bin {
        class.entry(&self.0.0.bins)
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
    pub(super) fn empty(&self, trip: &Trip) {
        let cache = self.0.0;
        for (class, bin) in SizeClass::all().zip(&cache.bins) {
            // SAFETY: the blocks are the cache's, and the stack is cleared.
            unsafe { central::give(class, self.blocks(class), trip) };
            self.stack(class).clear();
            bin.capacity.set(0);
        }
        cache.slots_used.set(0);
        cache.was_taken.set(false);
    }

    /// Moves the class's room towards `wanted`, as far as the budget allows. Returns what it has then.
    #[inline]
    fn adjust_room(&self, class: SizeClass, wanted: u16) -> usize {
        let (cache, room) = (self.0.0, self.bin(class).room.get());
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
        self.bin(class).room.get().into()
    }

    /// Opens the stack with its present room, keeping only the newest `keep` of its blocks, which the
    /// room holds. The others must have been given back. Returns its floor.
    #[inline]
    fn lay_out(&self, class: SizeClass, mut keep: usize, trip: &Trip) -> NonNull<Block> {
        let (cache, bin) = (self.0.0, self.bin(class));
        let (room, old) = (usize::from(bin.room.get()), self.stack(class).slots(0).cast::<Block>());
        // SAFETY: the new slots are within the cache's and no other stack's, with one more below them.
        unsafe {
            let (newest, mut floor) = (old.add(self.stack(class).len() - keep), old);
            if bin.room.get() > bin.capacity.get() {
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
                bin.capacity.set(capacity as u16);
            }
            newest.copy_to(floor, keep);
            if bin.capacity.get() > 0 {
                self.stack(class).set(floor, keep, room);
            }
            floor
        }
    }

    /// Takes a block, and refills the class if it has run out.
    #[inline]
    pub(super) fn allocate(
        &self,
        class: SizeClass,
        zeroing: Zeroing,
        trip: &Trip,
    ) -> Option<Served> {
        let bin = self.bin(class);
        // SAFETY: this is the owner.
        if let Some(block) = unsafe { self.stack(class).pop() } {
            return Some(block.into());
        }
        let room = self.adjust_room(class, bin.history.after_running_out(class, bin.room.get()));
        let floor = self.lay_out(class, 0, trip);
        let wanted = room::to_fetch(class, room);
        // A cache does not remember which blocks are zero already, which matters for whole pages.
        if wanted < 2 || zeroing == Zeroing::Zeroed && !class.is_small() {
            return allocate_uncached(class, trip);
        }
        // SAFETY: the stack is empty and has that many slots, of which `fetch` fills so many.
        unsafe {
            let fetched = central::fetch(class, self.stack(class).slots(wanted).as_mut(), trip)?;
            self.stack(class).set(floor, fetched.count, room);
            self.stack(class).pop().map(Served::from)
        }
    }

    /// Takes a block in, after making room for it.
    ///
    /// # Safety
    /// The caller gives up the block, which is this heap's and of the class.
    #[inline]
    pub(super) unsafe fn free(&self, class: SizeClass, block: Block, trip: &Trip) {
        let bin = self.bin(class);
        let room = self.adjust_room(class, bin.history.after_filling_up(class, bin.room.get()));
        // SAFETY: the blocks are the cache's, and `lay_out` sets the stack. This is the owner.
        unsafe {
            let blocks = self.blocks(class);
            // With nothing cached, the block that was freed last has gone home.
            if blocks.is_empty() && room > 0 && central::is_free(class, block) {
                trip.faults.note(Fault::new(MisuseKind::DoubleFree, block.address()));
                return self.stack(class).forbid_pushes();
            }
            let keep = if blocks.len() < room { blocks.len() } else { room::to_keep(class, room) };
            let (oldest, _) = blocks.split_at_mut(blocks.len() - keep);
            let mut given_back = oldest.len();
            if given_back > 0 {
                central::give(class, oldest, trip);
            }
            self.lay_out(class, keep, trip);
            if !self.stack(class).push(block, |_| ()) {
                central::give(class, &mut [block], trip);
                given_back += 1;
            }
            bin.history.note_given_back(given_back);
        }
    }
}

pub(super) fn allocate_uncached(class: SizeClass, trip: &Trip) -> Option<Served> {
    let mut one = [MaybeUninit::uninit()];
    let fetched = central::fetch(class, &mut one, trip)?;
    // SAFETY: `fetch` has filled the one place.
    let block = unsafe { one[0].assume_init() };
    Some(if fetched.are_zeroed { Served { block, stale: 0..0 } } else { block.into() })
}
