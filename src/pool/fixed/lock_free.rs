//! The lock-free free stack.
//!
//! A popper reads the top block's link while another thread may already own that block, so the links
//! are atomics outside the blocks. They hold 32-bit *ids*, which leaves half of the head for a count
//! of pops: a stale popper's exchange fails unless it slept through an exact multiple of 2³² pops.
//!
//! Each chunk takes its ids from a power of two upwards, so an id's top bit finds the chunk.

use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::chunks::{Chunks, Descriptor, FixedChunk, Slot};
use super::stack::{FreeStack, Policy};
use super::sync::{AtomicPtr, AtomicU32, AtomicU64, Zeroed};
use crate::block::Block;
use crate::report::MisuseKind;

/// The threading policy of a pool that threads share without a lock.
///
/// It costs four bytes a block, and in return rejects every double free before reuse. A chunk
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
const TOP_BITS: usize = 31;

/// Chunks by the top bit of their ids.
type Directory = [AtomicPtr<Descriptor>; TOP_BITS];

/// A side area is the chunk's first id, in a word of its own, and a link for each block. The first
/// chunk's has the directory after those.
const fn directory_offset(capacity: usize) -> Option<usize> {
    let Some(links) = capacity.checked_mul(size_of::<AtomicU32>()) else { return None };
    links.saturating_add(size_of::<usize>()).checked_next_multiple_of(align_of::<Directory>())
}

#[inline(always)]
fn first_id(chunk: FixedChunk) -> u32 {
    // SAFETY: `prepare` wrote it, before the chunk was published.
    unsafe { chunk.side_area().cast().read() }
}

/// # Safety
/// The index is below the chunk's capacity.
#[inline(always)]
unsafe fn link_place(chunk: FixedChunk, index: usize) -> NonNull<AtomicU32> {
    // SAFETY: the side area has a link for each block.
    unsafe { chunk.side_area().add(size_of::<usize>()).cast().add(index) }
}

/// # Safety
/// As for `link_place`. The reference does not outlast the chunk.
#[inline(always)]
unsafe fn link<'a>(chunk: FixedChunk, index: usize) -> &'a AtomicU32 {
    // SAFETY: `prepare` wrote every link.
    unsafe { link_place(chunk, index).as_ref() }
}

/// # Safety
/// The chunk is a pool's first.
unsafe fn directory_place(first: FixedChunk) -> NonNull<Directory> {
    // SAFETY: `side_bytes` computed this offset before, and made room for the directory there.
    unsafe { first.side_area().add(directory_offset(first.capacity).unwrap_unchecked()).cast() }
}

/// Invariant: once a block has been carved, `directory` is in the pool's first chunk, and has the
/// chunk of every id that has been on the stack since the pool was last trimmed. The low half of
/// `head` is the top id or `END`.
pub struct IdStack {
    head: Zeroed<AtomicU64>,
    directory: Zeroed<AtomicPtr<Directory>>,
}

impl IdStack {
    #[inline]
    fn carve(&self, chunks: &Chunks) -> Option<Block> {
        // Only after a reset has any chunk but the newest room.
        let (chunk, index) = chunks.iter().find_map(|chunk| {
            let claim = |carved| (carved < chunk.capacity).then_some(carved + 1);
            Some((chunk, chunk.carved.fetch_update(Relaxed, Relaxed, claim).ok()?))
        })?;
        // SAFETY: the oldest chunk is the first, and the index is below the capacity.
        unsafe {
            // Every carver fills these in, so none waits for the thread that published the chunk.
            if self.directory.load(Relaxed).is_null() {
                self.directory.store(directory_place(chunk.and_older().last()?).as_ptr(), Relaxed);
            }
            let entry = self.entry(first_id(chunk));
            if entry.load(Relaxed) != chunk.into_raw() {
                entry.store(chunk.into_raw(), Relaxed);
            }
            link(chunk, index).store(OUT, Relaxed);
            Some(chunks.block(chunk, index))
        }
    }

    /// # Safety
    /// The carving of a block happened before this call.
    #[inline(always)]
    unsafe fn entry(&self, id: u32) -> &AtomicPtr<Descriptor> {
        // SAFETY: the struct's invariant.
        let directory = unsafe { &*self.directory.load(Relaxed) };
        &directory[((id | 1).ilog2() as usize).min(TOP_BITS - 1)]
    }
}

// SAFETY: the exchanges on `head` and on `carved` each have one winner.
unsafe impl FreeStack for IdStack {
    const EMPTY: Self = Self {
        head: Zeroed::<AtomicU64>::new(END as u64),
        directory: Zeroed::<AtomicPtr<_>>::new(ptr::null_mut::<Directory>()),
    };

    const MOST_BLOCKS: usize = 1 << (TOP_BITS - 1);

    fn side_bytes(capacity: usize, is_first: bool) -> Option<usize> {
        let links = directory_offset(capacity).filter(|_| capacity <= Self::MOST_BLOCKS)?;
        links.checked_add(if is_first { size_of::<Directory>() } else { 0 })
    }

    unsafe fn prepare(chunk: FixedChunk) -> Option<()> {
        let taken = chunk.and_older().skip(1).fold(0, |taken, older| taken | first_id(older));
        let mut first_ids = (0..TOP_BITS).map(|bit| 1u32 << bit);
        let first = first_ids.find(|&id| id as usize >= chunk.capacity && id & taken == 0)?;
        // SAFETY: the side area has room for these, and is the caller's.
        unsafe {
            chunk.side_area().cast().write(first);
            (0..chunk.capacity)
                .for_each(|index| link_place(chunk, index).write(AtomicU32::new(OUT)));
            if chunk.is_first() {
                directory_place(chunk).write(core::array::from_fn(|_| AtomicPtr::default()));
            }
        }
        Some(())
    }

    #[inline]
    fn pop(&self, chunks: &Chunks) -> Option<Block> {
        let mut head = self.head.load(Acquire);
        loop {
            let id = head as u32;
            if id == END {
                return None;
            }
            // SAFETY: the id has been on the stack, so its chunk is in the directory, and the
            // acquiring load of `head` has made that visible.
            let (link, block) = unsafe {
                let chunk = FixedChunk::from_raw(self.entry(id).load(Relaxed));
                let index = (id - first_id(chunk)) as usize;
                (link(chunk, index), chunks.block(chunk, index))
            };
            let pops = (head >> 32).wrapping_add(1);
            let next = pops << 32 | u64::from(link.load(Relaxed));
            match self.head.compare_exchange_weak(head, next, Acquire, Acquire) {
                Ok(_) => {
                    link.store(OUT, Relaxed);
                    return Some(block);
                }
                Err(newer) => head = newer,
            }
        }
    }

    #[inline]
    fn take(&self, chunks: &Chunks) -> Option<Block> {
        // Only once carving has failed does an empty stack show that the pool is exhausted.
        self.pop(chunks).or_else(|| self.carve(chunks)).or_else(|| self.pop(chunks))
    }

    #[inline]
    fn check(&self, slot: Slot) -> Result<(), MisuseKind> {
        // SAFETY: a slot's index is below its chunk's capacity.
        let link = unsafe { link(slot.chunk, slot.index) };
        if link.load(Relaxed) == OUT { Ok(()) } else { Err(MisuseKind::DoubleFree) }
    }

    #[inline]
    unsafe fn push(&self, slot: Slot, _chunks: &Chunks) -> Result<(), MisuseKind> {
        self.check(slot)?;
        // SAFETY: a slot's index is below its chunk's capacity.
        let link = unsafe { link(slot.chunk, slot.index) };
        let id = first_id(slot.chunk) + slot.index as u32;
        let _ = self.head.fetch_update(Release, Relaxed, |head| {
            link.store(head as u32, Relaxed);
            Some(head >> 32 << 32 | u64::from(id))
        });
        Ok(())
    }

    fn reset(&mut self, chunks: &Chunks) {
        self.head.store(END.into(), Relaxed);
        self.directory.store(ptr::null_mut(), Relaxed);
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
