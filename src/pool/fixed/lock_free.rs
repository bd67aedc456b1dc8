//! The lock-free free stack.
//!
//! It is several stacks, called *stripes*, so that threads need not share a cache line. A thread
//! frees to its own stripe, and allocates from another only when its own is empty.
//!
//! A popper reads the top block's link while another thread may already own that block, so the links
//! are atomics outside the blocks. They hold 32-bit *ids*, which leaves half of the head for a count
//! of pops: a stale popper's exchange fails unless it slept through an exact multiple of 2³² pops.
//!
//! Each chunk takes its ids from a power of two upwards, so an id's top bit finds the chunk.

use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use super::chunks::{Chunks, Descriptor, FixedChunk, Role, Slot};
use super::side::{self, Heads, TOP_BITS, first_id, link};
use super::stack::{FreeStack, Policy};
use super::stripe::{self, STRIPES};
use super::sync::{AtomicPtr, AtomicU64, Zeroed};
use crate::block::Block;
use crate::report::MisuseKind;

/// The threading policy of a pool that threads share without a lock.
///
/// It costs four bytes a block, and in return rejects every double free before reuse. Up to four
/// threads at a time get a list of free blocks each, and more share those. A chunk
/// holds at most 2³⁰ blocks. It needs 64-bit atomics.
#[derive(Debug)]
pub enum LockFree {}

impl Policy for LockFree {
    type Stack = IdStack;
}

/// The link of the last free block, and the head of an empty stack.
const END: u32 = 0;
/// The link of a block that is not on the stack.
const OUT: u32 = u32::MAX;

/// Invariant: `first` is null or the pool's first chunk.
pub struct IdStack {
    first: Zeroed<AtomicPtr<Descriptor>>,
}

/// The stripes of a pool that has a chunk.
///
/// Invariants: `heads` are those of `first`, and the low half of each is its top id or `END`. The
/// directory has the chunk of each later chunk's id that has been on a stripe since the last trim.
#[derive(Clone, Copy)]
struct Stripes {
    first: FixedChunk,
    heads: NonNull<Heads>,
}

impl Stripes {
    #[inline(always)]
    fn head(&self, stripe: usize) -> &AtomicU64 {
        // SAFETY: the struct's invariant.
        side::head(unsafe { self.heads.as_ref() }, stripe)
    }

    /// The error is the head as it was when the stripe was empty. `on_contention` hears of each race
    /// that is lost.
    #[inline(always)]
    fn pop(&self, stripe: usize, chunks: &Chunks, on_contention: impl Fn()) -> Result<Block, u64> {
        let mut head = self.head(stripe).load(SeqCst);
        loop {
            let id = head as u32;
            if id == END {
                return Err(head);
            }
            // SAFETY: the id has been on a stripe, so it is the first chunk's, or else its chunk is
            // in the directory, and the load of the head has made that visible.
            let (link, block) = unsafe {
                let mut chunk = self.first;
                if id.wrapping_sub(first_id(chunk)) as usize >= chunk.capacity {
                    chunk = FixedChunk::from_raw(side::entry(self.heads, id).load(Relaxed));
                }
                let index = (id - first_id(chunk)) as usize;
                (link(chunk, index), chunks.block(chunk, index))
            };
            let pops = (head >> 32).wrapping_add(1);
            let next = pops << 32 | u64::from(link.load(Relaxed));
            match self.head(stripe).compare_exchange(head, next, SeqCst, SeqCst) {
                Ok(_) => {
                    link.store(OUT, Relaxed);
                    return Ok(block);
                }
                Err(newer) => head = newer,
            }
            on_contention();
        }
    }

    /// A block from any stripe, or else the head that each had when it was empty.
    #[inline]
    fn pop_any(&self, own: usize, chunks: &Chunks) -> Result<Block, [u64; STRIPES]> {
        let mut heads = [0; STRIPES];
        for (step, head) in heads.iter_mut().enumerate() {
            match self.pop(own.wrapping_add(step), chunks, || ()) {
                Ok(block) => return Ok(block),
                Err(empty) => *head = empty,
            }
            #[cfg(blockpool_loom)]
            stripe::after_a_look();
        }
        Err(heads)
    }

    #[inline]
    fn carve(&self, chunks: &Chunks) -> Option<Block> {
        // Only after a reset has any chunk but the newest room.
        let (chunk, index) = chunks.iter().find_map(|chunk| {
            let claim = |carved| (carved < chunk.capacity).then_some(carved + 1);
            Some((chunk, chunk.carved.fetch_update(SeqCst, SeqCst, claim).ok()?))
        })?;
        // SAFETY: a pool with a later chunk can grow, and the index is below the capacity.
        unsafe {
            // Every carver fills this in, so none waits for the thread that published the chunk.
            // An equal address is no reason not to: it may be left from a chunk that was trimmed.
            if chunk != self.first {
                side::entry(self.heads, first_id(chunk)).store(chunk.into_raw(), Relaxed);
            }
            link(chunk, index).store(OUT, Relaxed);
            Some(chunks.block(chunk, index))
        }
    }

    /// Any block, for a thread whose own stripe was empty.
    #[inline(never)]
    fn take_elsewhere(self, own: usize, chunks: &Chunks) -> Option<Block> {
        let mut before = None;
        loop {
            let heads = match self.pop_any(own, chunks) {
                Ok(block) => return Some(block),
                Err(heads) => heads,
            };
            // A stripe that is empty twice, with no pop between, was empty all along. So all were
            // when carving failed. Otherwise another thread has made progress.
            if before.replace(heads) == Some(heads) {
                return None;
            }
            if let Some(block) = self.carve(chunks) {
                return Some(block);
            }
        }
    }
}

impl IdStack {
    #[inline(always)]
    fn stripes(&self, chunks: &Chunks) -> Option<Stripes> {
        let known = NonNull::new(self.first.load(Acquire));
        // SAFETY: the struct's invariant, and a pool keeps its first chunk until it is dropped.
        unsafe {
            let known = known.map(|raw| FixedChunk::from_raw(raw.as_ptr()));
            let first = known.or_else(|| self.find_first(chunks))?;
            Some(Stripes { first, heads: side::heads(first) })
        }
    }

    #[cold]
    fn find_first(&self, chunks: &Chunks) -> Option<FixedChunk> {
        chunks.iter().last().inspect(|first| self.first.store(first.into_raw(), Release))
    }
}

// SAFETY: the exchanges on a head and on `carved` each have one winner.
unsafe impl FreeStack for IdStack {
    const EMPTY: Self = Self { first: Zeroed::<AtomicPtr<_>>::new(ptr::null_mut::<Descriptor>()) };

    const MOST_BLOCKS: usize = 1 << (TOP_BITS - 1);

    fn side_bytes(capacity: usize, role: Role) -> Option<usize> {
        side::bytes(capacity, role).filter(|_| capacity <= Self::MOST_BLOCKS)
    }

    unsafe fn prepare(chunk: FixedChunk, role: Role) -> Option<()> {
        let taken = chunk.and_older().skip(1).fold(0, |taken, older| taken | first_id(older));
        let mut first_ids = (0..TOP_BITS).map(|bit| 1u32 << bit);
        let first = first_ids.find(|&id| id as usize >= chunk.capacity && id & taken == 0)?;
        // SAFETY: passed on to the caller.
        unsafe { side::format(chunk, role, first, OUT) };
        Some(())
    }

    fn pop(&self, chunks: &Chunks) -> Option<Block> {
        self.stripes(chunks)?.pop_any(0, chunks).ok()
    }

    #[inline]
    fn take(&self, chunks: &Chunks) -> Option<Block> {
        let (own, stripes) = (stripe::own(), self.stripes(chunks)?);
        let block = stripes.pop(own, chunks, stripe::move_on);
        block.ok().or_else(|| stripes.take_elsewhere(own, chunks))
    }

    #[inline]
    fn check(&self, slot: Slot) -> Result<(), MisuseKind> {
        // SAFETY: a slot's index is below its chunk's capacity.
        let link = unsafe { link(slot.chunk, slot.index) };
        if link.load(Relaxed) == OUT { Ok(()) } else { Err(MisuseKind::DoubleFree) }
    }

    #[inline]
    unsafe fn push(&self, slot: Slot, chunks: &Chunks) -> Result<(), MisuseKind> {
        self.check(slot)?;
        let stripes = self.stripes(chunks).ok_or(MisuseKind::NotAllocated)?;
        // SAFETY: a slot's index is below its chunk's capacity.
        let link = unsafe { link(slot.chunk, slot.index) };
        let id = u64::from(first_id(slot.chunk) + slot.index as u32);
        loop {
            let head = stripes.head(stripe::own());
            let old = head.load(Relaxed);
            link.store(old as u32, Relaxed);
            if head.compare_exchange(old, old >> 32 << 32 | id, SeqCst, Relaxed).is_ok() {
                return Ok(());
            }
            stripe::move_on();
        }
    }

    fn reset(&mut self, chunks: &Chunks) {
        if let Some(stripes) = self.stripes(chunks) {
            (0..STRIPES).for_each(|stripe| stripes.head(stripe).store(END.into(), Relaxed));
        }
        chunks.iter().for_each(|chunk| chunk.carved.store(0, Relaxed));
    }

    /// Scans the links, which spares allocation and free a shared counter.
    fn live(&self, chunks: &Chunks) -> usize {
        let out = |chunk: FixedChunk| {
            // SAFETY: no more blocks are carved than the capacity.
            let is_out = |&index: &usize| unsafe { link(chunk, index) }.load(Relaxed) == OUT;
            (0..chunk.carved.load(Relaxed)).filter(is_out).count()
        };
        chunks.iter().map(out).sum()
    }
}
