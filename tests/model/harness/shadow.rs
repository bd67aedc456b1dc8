//! The shadow model: makes each call on a real allocator, and checks all that the call promises.

use std::alloc::Layout;
use std::collections::BTreeMap;
use std::ptr::NonNull;

use blockpool::{PoolAlloc, Stats};

use super::forms::{Bound, Checks, Family, Form, Heap, Value};
use crate::support::spy::Spy;

/// A prime, so that contents copied to the wrong offset do not match.
const PERIOD: usize = 4093;
/// No byte is zero, so that stale contents never pass for zeroed memory.
static NOISE: [u8; 2 * PERIOD] = {
    let mut noise = [0; 2 * PERIOD];
    let mut index = 0;
    while index < noise.len() {
        noise[index] = ((index as u32).pow(2).wrapping_mul(0x9e37_79b9) >> 24) as u8 | 1;
        index += 1;
    }
    noise
};
/// More than a span has beyond its last block, and than a block has of records and fenceposts.
const SPAN_END: usize = 32 << 10;
static ZEROS: [u8; PERIOD] = [0; PERIOD];

/// A form without `GlobalAlloc`, and a size of zero, always go through `Allocator`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Via {
    Allocator,
    GlobalAlloc,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Contents {
    Any,
    Zeroed,
}

/// Invariant: while the model lists it, `memory` is allocated and wholly filled from `seed`.
#[derive(Clone, Copy, Debug)]
pub struct Block {
    pub memory: NonNull<[u8]>,
    pub layout: Layout,
    pub pooled: bool,
    via: Via,
    seed: usize,
}

impl Block {
    pub fn start(&self) -> *mut u8 {
        self.memory.cast().as_ptr()
    }

    /// A layout to give it back with: of the requested size at 0, and the returned one at 255.
    fn fitting(&self, fit: u8) -> Layout {
        let slack = (self.memory.len() - self.layout.size()) * usize::from(fit) / 255;
        Layout::from_size_align(self.layout.size() + slack, self.layout.align()).unwrap()
    }
}

/// # Safety
/// The range of `memory` is allocated and initialised.
unsafe fn repeats(memory: NonNull<[u8]>, from: usize, to: usize, pattern: &[u8]) -> bool {
    // SAFETY: passed on to the caller.
    let bytes = unsafe { std::slice::from_raw_parts(memory.cast().add(from).as_ptr(), to - from) };
    bytes.chunks(PERIOD).all(|chunk: &[u8]| *chunk == pattern[..chunk.len()])
}

pub struct Model<'a> {
    pub form: &'a Form,
    pub heap: Box<dyn Heap + 'a>,
    pub spy: &'a Spy,
    /// Whether the test is making the backing refuse.
    pub expects_failures: bool,
    blocks: Vec<Block>,
    /// Only a reset frees these.
    values: Vec<Block>,
    /// From the start of each block to its end.
    ranges: BTreeMap<usize, usize>,
    seed: usize,
    failures: usize,
    stale_frees: usize,
    limit: Option<usize>,
    /// The limit, or what was charged when it was set if that is more.
    most_held: usize,
    /// The process-wide heap has a past.
    before: Stats,
}

impl<'a> Model<'a> {
    pub(super) fn new(form: &'a Form, heap: Box<dyn Heap + 'a>, spy: &'a Spy) -> Self {
        let (blocks, ranges, before) = (Vec::new(), BTreeMap::new(), heap.stats());
        Self {
            form,
            heap,
            spy,
            expects_failures: false,
            blocks,
            ranges,
            seed: 0,
            failures: 0,
            stale_frees: 0,
            values: Vec::new(),
            limit: None,
            most_held: usize::MAX,
            before,
        }
    }

    pub fn live(&self) -> usize {
        self.blocks.len()
    }

    /// The block's index is the previous `live()`.
    pub fn allocate(&mut self, layout: Layout, via: Via, contents: Contents) -> Option<Block> {
        let global = self.heap.global().filter(|_| via == Via::GlobalAlloc && layout.size() > 0);
        let via = if global.is_some() { via } else { Via::Allocator };
        let memory = match (global, contents) {
            // SAFETY: the size is not zero.
            (Some(heap), Contents::Any) => sized(unsafe { heap.alloc(layout) }, layout),
            // SAFETY: the size is not zero.
            (Some(heap), Contents::Zeroed) => sized(unsafe { heap.alloc_zeroed(layout) }, layout),
            (None, Contents::Any) => self.heap.allocator().allocate(layout).ok(),
            (None, Contents::Zeroed) => self.heap.allocator().allocate_zeroed(layout).ok(),
        };
        let memory = self.excuse_failure(memory, layout)?;
        let block = self.admit(memory, layout, via, (contents == Contents::Zeroed).then_some(0));
        self.blocks.push(block);
        Some(block)
    }

    /// `GlobalAlloc` keeps the old alignment, and does not zero.
    pub fn resize(
        &mut self,
        index: usize,
        fit: u8,
        mut new: Layout,
        contents: Contents,
    ) -> Option<Block> {
        let block = self.blocks[index];
        self.verify(&block);
        let (ptr, old) = (block.memory.cast(), block.fitting(fit));
        let (allocator, mut zeroed_from) = (self.heap.allocator(), None);
        // SAFETY: the block is live, came through this interface, and fits `old`. The new size is
        // valid for the method that is chosen.
        let memory = unsafe {
            if block.via == Via::GlobalAlloc {
                new = Layout::from_size_align(new.size().max(1), old.align()).ok()?;
                sized(self.heap.global().unwrap().realloc(block.start(), old, new.size()), new)
            } else if new.size() < old.size() {
                allocator.shrink(ptr, old, new).ok()
            } else if contents == Contents::Zeroed {
                zeroed_from = Some(old.size());
                allocator.grow_zeroed(ptr, old, new).ok()
            } else {
                allocator.grow(ptr, old, new).ok()
            }
        };
        let Some(memory) = self.excuse_failure(memory, new) else {
            self.verify(&block);
            return None;
        };
        // A shrink may pass the heap's limit. So may a resize that needs shorter fenceposts.
        if new.size() <= old.size() || new.align() < old.align() {
            self.most_held = self.most_held.max(self.charged_bytes());
        }
        // SAFETY: a resized block keeps this much.
        let kept = unsafe { repeats(memory, 0, old.size().min(new.size()), &NOISE[block.seed..]) };
        assert!(kept, "{}: resizing {block:?} to {new:?} lost its contents", self.form.name);
        self.forget(&block);
        self.blocks[index] = self.admit(memory, new, block.via, zeroed_from);
        Some(self.blocks[index])
    }

    /// The last block takes over the index.
    pub fn free(&mut self, index: usize, fit: u8) {
        let block = self.blocks.swap_remove(index);
        self.verify(&block);
        self.forget(&block);
        let layout = block.fitting(fit);
        // SAFETY: the block is live, came through this interface, and fits the layout.
        unsafe {
            match block.via {
                Via::GlobalAlloc => self.heap.global().unwrap().dealloc(block.start(), layout),
                Via::Allocator => self.heap.allocator().deallocate(block.memory.cast(), layout),
            }
        }
    }

    pub fn free_all(&mut self) {
        (0..self.live()).rev().for_each(|index| self.free(index, 0));
    }

    pub fn store(&mut self, kind: Value, size: usize) {
        if let Some((memory, layout)) = self.heap.try_store(kind, size)
            && let Some(memory) = self.excuse_failure(memory, layout)
        {
            let value = self.admit(memory, layout, Via::Allocator, None);
            self.values.push(value);
        }
    }

    /// Resets an owned pool, and repeats so many of the requests that it had served. Every pointer
    /// from before must be rejected for as long as its memory has not been used again.
    pub fn reset(&mut self, requests: usize) {
        let Form { name, checks, .. } = *self.form;
        self.blocks.iter().chain(&self.values).for_each(|block| self.verify(block));
        let reserved = self.heap.stats().reserved_bytes;
        if !self.heap.try_reset() {
            return;
        }
        let stale: Vec<_> = self.blocks.drain(..).chain(self.values.drain(..)).collect();
        self.ranges.clear();
        self.check();
        let stats = self.heap.stats();
        assert_eq!(stats.reserved_bytes, reserved, "{name}: a reset keeps the chunks");
        if checks == Checks::Plain && self.form.family == Family::Classed {
            assert_eq!(
                stats.vacant_bytes + stats.metadata_bytes,
                reserved,
                "{name}: all is vacant"
            );
        }
        // A sampled pool knows only some of its blocks.
        if checks != Checks::Sampled {
            self.free_stale(&stale);
        }
        let failures = self.failures;
        for block in stale.iter().rev().take(requests) {
            self.allocate(block.layout, block.via, Contents::Any);
        }
        // A refusal may have trimmed the pool, and a debugging form reuses more than the payload.
        if checks == Checks::Plain && failures == self.failures {
            self.free_stale(&stale);
        }
    }

    fn free_stale(&mut self, stale: &[Block]) {
        for block in stale.iter().filter(|block| block.pooled).step_by(1 + stale.len() / 64) {
            let address = block.start().addr();
            let is_reused =
                self.ranges.range(..=address).next_back().is_some_and(|(_, &end)| address < end);
            if !is_reused && self.heap.owns(block.start()) {
                // SAFETY: a pointer to pool memory that holds no block is always rejected.
                unsafe { self.heap.allocator().deallocate(block.memory.cast(), block.layout) };
                self.stale_frees += 1;
            }
        }
        self.check();
    }

    pub fn trim(&mut self) -> usize {
        let name = self.form.name;
        self.heap.check_patterns().unwrap_or_else(|findings| panic!("{name}: {findings}"));
        let reserved = self.heap.stats().reserved_bytes;
        let released = self.heap.trim();
        if self.form.family != Family::ProcessWide {
            assert_eq!(released, reserved - self.heap.stats().reserved_bytes, "{name}: trimmed");
        }
        self.blocks.iter().chain(&self.values).for_each(|block| self.verify(block));
        released
    }

    /// Lets the process-wide heap hold `room` more than it does. Other forms have a fixed limit.
    pub fn set_limit(&mut self, room: Option<isize>) {
        if self.form.family == Family::ProcessWide {
            let held = self.heap.stats().held_bytes();
            self.most_held = self.charged_bytes();
            self.limit = room.map(|room| held.saturating_add_signed(room));
            self.most_held = self.most_held.max(self.limit.unwrap_or(usize::MAX));
            PoolAlloc::new().set_limit(self.limit);
        }
    }

    /// Audits the heap, and compares its statistics with the model's.
    pub fn check(&self) {
        let Form { name, family, checks, bound, .. } = *self.form;
        assert_eq!(self.heap.audit(), Ok(()), "{name}");
        let (stats, before) = (self.heap.stats(), &self.before);
        let class_sizes: Vec<_> = stats.classes().map(|class| class.block_size).collect();
        let (mut live_blocks, mut live_bytes, mut forwarded_bytes) = (0, 0, 0);
        let (slice, mut large_blocks) = (self.form.slice(), 0);
        for block in self.blocks.iter().chain(&self.values) {
            let padded = block.layout.pad_to_align().size();
            // The heap's classes from 4 KiB up have twins that are a cache line longer.
            let is_heap = family == Family::ProcessWide;
            let twin = if is_heap && block.layout.align() <= 64 { 64 } else { 0 };
            let is_large = padded > (64 * slice).min(256 << 10) + twin
                || block.layout.align() > slice && !is_heap;
            if block.pooled && is_large && family != Family::Fixed {
                live_bytes += block.layout.size().next_multiple_of(slice.min(4096));
                (live_blocks, large_blocks) = (live_blocks + 1, large_blocks + 1);
            } else if block.pooled {
                let class = class_sizes.iter().find(|&&size| {
                    size >= padded && (!is_heap || size < 4096 || size % 512 == twin)
                });
                // A debugging form's block may be large for its fenceposts alone.
                live_bytes += class
                    .or(class_sizes.last())
                    .filter(|_| checks == Checks::Plain || family == Family::Fixed)
                    .unwrap_or(&padded);
                live_blocks += 1;
            } else {
                forwarded_bytes += block.layout.size();
            }
        }
        assert_eq!(
            stats.rejected_frees - before.rejected_frees,
            self.stale_frees,
            "{name}: rejected"
        );
        assert_eq!(stats.live_blocks - before.live_blocks, live_blocks, "{name}: live blocks");
        let parts = [
            stats.live_bytes,
            stats.cached_bytes,
            stats.free_in_spans_bytes,
            stats.vacant_bytes,
            stats.metadata_bytes,
            stats.released_bytes,
        ];
        assert_eq!(parts.iter().sum::<usize>(), stats.reserved_bytes, "{name}: {stats}");
        if checks != Checks::Sampled {
            assert_eq!(stats.failures - before.failures, self.failures, "{name}: failures");
        }
        let live = stats.live_bytes - before.live_bytes;
        let forwarded = stats.forwarded_bytes - before.forwarded_bytes;
        if checks == Checks::Plain {
            assert_eq!((live, forwarded), (live_bytes, forwarded_bytes), "{name}: bytes");
            assert_eq!(stats.large_blocks - before.large_blocks, large_blocks, "{name}: large");
            if family != Family::ProcessWide && bound != Bound::Buffer {
                assert_eq!(self.spy.held(), stats.reserved_bytes + forwarded, "{name}: backing");
            }
        } else {
            // Fenceposts come on top.
            assert!(live >= live_bytes && forwarded >= forwarded_bytes, "{name}: bytes");
            assert_eq!(forwarded == 0, forwarded_bytes == 0, "{name}: forwarded bytes");
        }
        assert!(stats.held_bytes() <= self.most_held, "{name}: over the limit\n{stats}");
        if let Bound::Limit(limit) = bound {
            assert!(self.spy.held() <= limit, "{name}: over the limit");
        }
    }

    pub(super) fn finish(mut self) {
        self.check();
        self.set_limit(None);
        self.free_all();
        if !self.values.is_empty() {
            self.reset(0);
        }
        self.trim();
        self.check();
        if self.before.live_blocks == 0 {
            let keeps_one = self.form.family == Family::Fixed || self.form.bound == Bound::Buffer;
            let chunks = self.heap.stats().chunks;
            assert!(chunks <= usize::from(keeps_one), "{}: {chunks} chunks left", self.form.name);
        }
    }

    fn excuse_failure<T>(&mut self, result: Option<T>, layout: Layout) -> Option<T> {
        if result.is_none() {
            let excused = self.expects_failures
                || self.form.bound != Bound::None
                || self.is_near_limit(layout);
            let excused = layout.size() > 1 << 30 || (excused && layout.size() > 0);
            assert!(excused, "{}: {layout:?} failed for no reason", self.form.name);
            self.failures += 1;
        }
        result
    }

    /// At least what counts against the limit, as free pages inside spans do even when released.
    fn charged_bytes(&self) -> usize {
        let stats = self.heap.stats();
        let free = stats.classes().map(|class| class.free_blocks * class.block_size + SPAN_END);
        stats.held_bytes() + free.sum::<usize>()
    }

    fn is_near_limit(&self, layout: Layout) -> bool {
        // A debugging form's fenceposts can be as long as the alignment.
        let needed = layout.size().saturating_add(2 * layout.align() + SPAN_END);
        self.limit.is_some_and(|limit| self.charged_bytes().saturating_add(needed) > limit)
    }

    /// Checks memory that was just returned, and fills all of it.
    fn admit(
        &mut self,
        memory: NonNull<[u8]>,
        layout: Layout,
        via: Via,
        zeroed_from: Option<usize>,
    ) -> Block {
        let name = self.form.name;
        let (start, len) = (memory.cast::<u8>().as_ptr(), memory.len());
        assert!(start.addr() % layout.align() == 0, "{name}: {start:?} for {layout:?}");
        assert!(len >= layout.size(), "{name}: {len} bytes for {layout:?}");
        let pooled = len > 0 && self.heap.owns(start);
        if len > 0 {
            let end = start.addr() + len;
            let below = self.ranges.range(..end).next_back();
            assert!(below.is_none_or(|(_, &end)| end <= start.addr()), "{name}: blocks overlap");
            assert_eq!(self.heap.owns(start.wrapping_add(len - 1)), pooled, "{name}: last byte");
            self.ranges.insert(start.addr(), end);
        }
        // SAFETY: the allocator has just promised to initialise this range.
        let zeroed = zeroed_from.is_none_or(|from| unsafe { repeats(memory, from, len, &ZEROS) });
        assert!(zeroed, "{name}: {layout:?} is not zeroed from {zeroed_from:?}");
        self.seed = (self.seed + 1) % PERIOD;
        for offset in (0..len).step_by(PERIOD) {
            let noise = &NOISE[self.seed..][..PERIOD.min(len - offset)];
            // SAFETY: the range is within the block, which is ours.
            unsafe { start.add(offset).copy_from_nonoverlapping(noise.as_ptr(), noise.len()) };
        }
        Block { memory, layout, pooled, via, seed: self.seed }
    }

    fn forget(&mut self, block: &Block) {
        if !block.memory.is_empty() {
            self.ranges.remove(&block.start().addr());
        }
    }

    fn verify(&self, block: &Block) {
        // SAFETY: the block's invariant.
        let intact = unsafe { repeats(block.memory, 0, block.memory.len(), &NOISE[block.seed..]) };
        assert!(intact, "{}: {block:?} was overwritten", self.form.name);
    }
}

fn sized(ptr: *mut u8, layout: Layout) -> Option<NonNull<[u8]>> {
    Some(NonNull::slice_from_raw_parts(NonNull::new(ptr)?, layout.size()))
}
