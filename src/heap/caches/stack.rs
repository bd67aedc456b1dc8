//! One class's cached blocks: a stack that its owner uses with plain loads and stores, and that
//! another thread can still empty.
//!
//! The owner pops by lowering `top` and *then* comparing it with `floor`. A taker closes `floor` and
//! *then* reads `top`. With a fence between the two steps on each side, at least one sees the other's
//! store, so no block goes to both. The taker has the operating system fence every thread, which
//! leaves the owner needing only a compiler fence.

use crate::memory::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
#[cfg(not(all(test, blockpool_loom)))]
use crate::memory::atomic::{AtomicPtr, compiler_fence as owner_fence};
use core::mem::MaybeUninit;
use core::ptr::{self, NonNull};

// The loom test includes this file. Loom has no asymmetric fence, so both sides get a full one.
#[cfg(all(test, blockpool_loom))]
use loom::sync::atomic::{AtomicPtr, fence as owner_fence};

use crate::block::{Block, prefetch, unlikely};

/// Above any `top`, so that every pop fails. A stack starts with this floor and bottom, and nulls.
pub(super) const CLOSED: *mut Block = ptr::without_provenance_mut(usize::MAX);

/// Invariant: unless `bottom` is `CLOSED`, the slots from it up to `top` hold blocks that the stack
/// owns. Those from `top` up to `ceiling` are the owner's to write, and the one below `bottom` is
/// readable. `floor` is `bottom` or `CLOSED`. Only the owner stores to `top`, and the others change
/// only under the cache's lock.
#[derive(Clone, Copy)]
pub(crate) struct Stack<'a> {
    pub(super) bottom: &'a AtomicPtr<Block>,
    pub(super) top: &'a AtomicPtr<Block>,
    pub(super) floor: &'a AtomicPtr<Block>,
    pub(super) ceiling: &'a AtomicPtr<Block>,
}

/// What the owner may do at any time. A stack that never gets slots may be shared by many owners.
impl Stack<'_> {
    /// # Safety
    /// The caller is the owner.
    #[inline(always)]
    pub(crate) unsafe fn pop(self) -> Option<Block> {
        let newest = self.top.load(Relaxed).wrapping_sub(1);
        self.top.store(newest, Release);
        owner_fence(SeqCst);
        if newest < self.floor.load(Relaxed) {
            unlikely();
            self.top.store(newest.wrapping_add(1), Release);
            return None;
        }
        // SAFETY: the slot is above the floor, and a taker will see that it is no longer below `top`.
        // The one before it is readable.
        unsafe {
            // Nothing has touched a free block, so the next one would miss the processor's cache.
            prefetch(newest.sub(1).cast::<*const u8>().read());
            Some(newest.read())
        }
    }

    /// Where `push` would put the block. `None` if there is no room, or it may be the one pushed last.
    ///
    /// # Safety
    /// The caller is the owner.
    #[inline(always)]
    pub(crate) unsafe fn slot_for(self, block: Block) -> Option<*mut Block> {
        let top = self.top.load(Relaxed);
        // SAFETY: below the ceiling, the slot before `top` is readable.
        let is_newest = || unsafe { top.sub(1).cast::<*mut u8>().read() } == block.start().as_ptr();
        (top < self.ceiling.load(Relaxed) && !is_newest()).then_some(top)
    }

    /// # Safety
    /// The caller is the owner, and gives up the block, which is of the stack's class.
    #[inline(always)]
    pub(crate) unsafe fn push(self, block: Block) -> bool {
        // SAFETY: this is the owner, whose slot it is to write.
        unsafe {
            let Some(top) = self.slot_for(block) else { return false };
            top.write(block);
            self.top.store(top.add(1), Release);
        }
        true
    }

    /// # Safety
    /// The caller is the owner.
    #[inline(always)]
    pub(crate) unsafe fn newest(self) -> Option<Block> {
        let top = self.top.load(Relaxed);
        // SAFETY: the slot is above the bottom, and a taker does not write to it.
        (top > self.bottom.load(Acquire)).then(|| unsafe { top.sub(1).read() })
    }

    /// Any thread may ask. It is only a guess while the owner is at work.
    #[inline]
    pub(crate) fn len(self) -> usize {
        self.top.load(Relaxed).addr().saturating_sub(self.bottom.load(Relaxed).addr())
            / size_of::<Block>()
    }
}

/// What the owner may do under the lock.
impl Stack<'_> {
    /// Starts afresh in `room` slots from `floor` on, of which the first `len` hold blocks.
    ///
    /// # Safety
    /// The caller is the owner and has the lock. The struct's invariant holds afterwards.
    #[inline]
    pub(super) unsafe fn set(self, floor: NonNull<Block>, len: usize, room: usize) {
        self.bottom.store(floor.as_ptr(), Relaxed);
        self.floor.store(floor.as_ptr(), Relaxed);
        self.top.store(floor.as_ptr().wrapping_add(len), Release);
        self.ceiling.store(floor.as_ptr().wrapping_add(room), Relaxed);
    }

    /// Lets go of the slots, and of any blocks in them.
    pub(super) fn clear(self) {
        self.bottom.store(CLOSED, Relaxed);
        self.close();
    }

    /// The first `count` slots.
    #[inline]
    pub(crate) fn slots(self, count: usize) -> NonNull<[MaybeUninit<Block>]> {
        let floor =
            NonNull::new(self.bottom.load(Relaxed)).filter(|floor| floor.as_ptr() != CLOSED);
        NonNull::slice_from_raw_parts(
            floor.unwrap_or(NonNull::dangling()).cast(),
            floor.map_or(0, |_| count),
        )
    }
}

/// What a taker may do under the lock.
impl Stack<'_> {
    /// Makes later pops and pushes fail until the owner sets it afresh. One that has begun may succeed.
    pub(super) fn close(self) {
        self.floor.store(CLOSED, Relaxed);
        self.ceiling.store(ptr::null_mut(), Relaxed);
    }

    /// Takes the blocks. The slots are only to be read.
    ///
    /// # Safety
    /// The stack is closed, and any owner has been fenced since. The slice is not used once the lock is
    /// gone.
    pub(super) unsafe fn take<'a>(self) -> &'a [Block] {
        // A pop that is failing has lowered it for a moment, which at worst leaves a block behind.
        let (bottom, top) = (self.bottom.load(Relaxed), self.top.load(Acquire));
        if top <= bottom {
            return &[];
        }
        self.bottom.store(top, Release);
        // SAFETY: the struct's invariant, and the owner can no longer pop these.
        unsafe { core::slice::from_raw_parts(bottom, top.offset_from_unsigned(bottom)) }
    }
}
