//! The free blocks that an owned pool keeps at hand.
//!
//! The lists are threaded through the blocks. Arrays, as in a thread's cache, would make the pool
//! itself large, or take a good part of a small buffer.

use core::cell::Cell;
use core::mem::MaybeUninit;
use core::ptr::{self, NonNull};

use crate::block::{Block, SizeClass};
use crate::pool::free_list::FreeList;

/// A class's list holds about this much, and at least two blocks.
const LIST_BYTES: usize = 128 << 10;

/// That many blocks, for each class. A table spares each new span a division.
const ROOMS: [u16; SizeClass::COUNT] = {
    let (mut rooms, mut index) = ([0; _], 0);
    while let Some(class) = SizeClass::from_byte(index) {
        let blocks = (LIST_BYTES / class.size()) as u16;
        rooms[index as usize] = if blocks > 2 { blocks } else { 2 };
        index += 1;
    }
    rooms
};

/// The most blocks that move between a cache and the spans at once.
pub(super) const BATCH: usize = 128;

/// A class's freed blocks, and then the *untouched* ones at the end of its open span.
///
/// Invariants: `list` has `len` free blocks of the class, unless a dangling write has damaged it.
/// `span_blocks` is zero, or the number of blocks in the open span, of which the last ends at
/// `span_end`. The cache owns the last `untouched` of those.
pub(super) struct Cache {
    list: FreeList,
    span_end: Cell<*mut u8>,
    untouched: Cell<u16>,
    span_blocks: Cell<u16>,
    len: Cell<u16>,
    /// Zero until the class has had a span.
    room: Cell<u16>,
}

impl Cache {
    pub(super) const fn new() -> Self {
        Self {
            list: FreeList::new(),
            span_end: Cell::new(ptr::null_mut()),
            untouched: Cell::new(0),
            span_blocks: Cell::new(0),
            len: Cell::new(0),
            room: Cell::new(0),
        }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len.get() as usize
    }

    #[inline(always)]
    pub(super) fn newest(&self) -> Option<Block> {
        self.list.newest()
    }

    /// `class` is the cache's, here and below.
    #[inline(always)]
    pub(super) fn pop(&self, class: SizeClass) -> Option<Block> {
        if let Some(block) = self.list.pop() {
            self.len.update(|len| len.wrapping_sub(1));
            return Some(block);
        }
        let untouched = self.untouched.get();
        self.untouched.set(untouched.checked_sub(1)?);
        // SAFETY: the open span has so many blocks before its end.
        Some(Block::new(unsafe {
            NonNull::new_unchecked(self.span_end.get().sub(usize::from(untouched) * class.size()))
        }))
    }

    #[inline(always)]
    pub(super) fn is_full(&self) -> bool {
        self.len.get() >= self.room.get()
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
        self.len.update(|len| len.wrapping_sub(count as u16));
        count
    }

    /// # Safety
    /// As for `push`, of each block.
    #[inline(always)]
    pub(super) unsafe fn push_all(&self, blocks: &[Block]) {
        // SAFETY: passed on to the caller.
        blocks.iter().for_each(|&block| unsafe { self.list.push(block) });
        self.len.update(|len| len.wrapping_add(blocks.len() as u16));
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
    }

    #[cfg(feature = "__testing")]
    pub(super) fn walk(&self, visit: impl FnMut(Block) -> bool) {
        self.list.walk(visit);
    }
}

/// The open span.
impl Cache {
    /// # Safety
    /// The cache has no open span, and the caller gives it one that has so many blocks.
    #[inline]
    pub(super) unsafe fn open(&self, start: NonNull<u8>, blocks: usize, class: SizeClass) {
        // SAFETY: this is the end of the span's last block.
        self.span_end.set(unsafe { start.add(blocks * class.size()) }.as_ptr());
        self.span_blocks.set(blocks as u16);
        self.untouched.set(blocks as u16);
        self.room.set(*class.entry(&ROOMS));
    }

    #[inline]
    pub(super) fn close(&self) {
        self.span_blocks.set(0);
        self.untouched.set(0);
    }

    /// Lets go of the freed blocks, and makes all of the open span untouched.
    #[inline]
    pub(super) fn rewind(&self) {
        self.abandon();
        self.untouched.set(self.span_blocks.get());
    }

    #[inline]
    pub(super) fn span_blocks(&self) -> usize {
        self.span_blocks.get().into()
    }

    #[inline]
    pub(super) fn span_start(&self, class: SizeClass) -> Option<usize> {
        let bytes = self.span_blocks() * class.size();
        (bytes > 0).then(|| self.span_end.get().addr() - bytes)
    }

    #[inline(always)]
    pub(super) fn untouched(&self) -> usize {
        self.untouched.get().into()
    }

    /// How many blocks the open span has handed out since it was opened or rewound.
    #[inline]
    pub(super) fn carved(&self) -> usize {
        self.span_blocks() - self.untouched()
    }

    /// Whether `address` is in an untouched block. The span's tags pass those too.
    #[inline(always)]
    pub(super) fn is_untouched(&self, address: usize, class: SizeClass) -> bool {
        !address.wrapping_sub(self.span_end.get().addr()) < self.untouched() * class.size()
    }
}
