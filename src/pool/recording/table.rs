//! Forwarded blocks by address: a hash table with linear probing.
//!
//! It is given its allocator call by call, because that may be a part of the same pool, which moves.

use core::alloc::{GlobalAlloc, Layout};
use core::ptr::NonNull;

#[derive(Clone, Copy)]
pub(super) struct Entry {
    pub(super) start: NonNull<u8>,
    pub(super) layout: Layout,
    /// Whether the block is freed when the pool is dropped.
    pub(super) ends_with_pool: bool,
}

type Slot = Option<Entry>;

/// Invariant: `slots` is empty, or a power of two of slots that the table owns. `reserved` is at
/// least the number of entries, and at most half the slots.
pub(super) struct Table {
    slots: NonNull<[Slot]>,
    reserved: usize,
}

impl Table {
    pub(super) const EMPTY: Self =
        Self { slots: NonNull::slice_from_raw_parts(NonNull::dangling(), 0), reserved: 0 };

    fn slots(&mut self) -> &mut [Slot] {
        // SAFETY: the struct's invariant.
        unsafe { self.slots.as_mut() }
    }

    fn wrap(&self, index: usize) -> usize {
        index & self.slots.len().wrapping_sub(1)
    }

    fn home(&self, address: usize) -> usize {
        self.wrap(((address as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as usize)
    }

    /// The slot that has the address, or else the vacant one where it belongs.
    fn probe(&mut self, address: usize) -> usize {
        let mut index = self.home(address);
        while let Some(Some(entry)) = self.slots().get(index)
            && entry.start.addr().get() != address
        {
            index = self.wrap(index + 1);
        }
        index
    }

    pub(super) fn contains(&mut self, address: usize) -> bool {
        let index = self.probe(address);
        matches!(self.slots().get(index), Some(Some(_)))
    }

    /// The entry of the block that `address` is in. Only a block's start is found without a search.
    pub(super) fn holding(&mut self, address: usize) -> Option<&mut Entry> {
        let first = if self.contains(address) { self.probe(address) } else { 0 };
        let holds = |entry: &&mut Entry| {
            address.wrapping_sub(entry.start.addr().get()) < entry.layout.size()
        };
        self.slots().iter_mut().skip(first).flatten().find(holds)
    }

    /// Makes room for one `insert`, so that it cannot fail. If the table is full, the error is how
    /// many slots it needs.
    pub(super) fn reserve(&mut self) -> Result<(), usize> {
        if self.reserved == self.slots.len() / 2 {
            return Err((self.slots.len() * 2).max(8));
        }
        self.reserved += 1;
        Ok(())
    }

    /// # Safety
    /// `count` is from `reserve`.
    pub(super) unsafe fn with_slots(count: usize, memory: &impl GlobalAlloc) -> Option<Self> {
        // SAFETY: the size is not zero, and each slot is written before the table is used.
        unsafe {
            let start = NonNull::new(memory.alloc(Layout::array::<Slot>(count).ok()?))?.cast();
            (0..count).for_each(|index| start.add(index).write(None::<Entry>));
            Some(Self { slots: NonNull::slice_from_raw_parts(start, count), reserved: 0 })
        }
    }

    /// Moves into an empty table, unless this one has become as large. Returns the one left over.
    pub(super) fn grow_into(&mut self, larger: Self) -> Self {
        if larger.slots.len() <= self.slots.len() {
            return larger;
        }
        let mut old = core::mem::replace(self, Self { reserved: self.reserved, ..larger });
        old.slots().iter().flatten().for_each(|&entry| self.insert(entry));
        old
    }

    pub(super) fn unreserve(&mut self) {
        self.reserved -= 1;
    }

    /// Uses the room from `reserve` or `take`.
    pub(super) fn insert(&mut self, entry: Entry) {
        let index = self.probe(entry.start.addr().get());
        // A block that was freed behind the pool's back has left an entry, which must not stay.
        if self.slots().get_mut(index).and_then(|slot| slot.replace(entry)).is_some() {
            self.unreserve();
        }
    }

    /// Removes an entry, and keeps its room reserved.
    pub(super) fn take(&mut self, address: usize) -> Option<Entry> {
        let mut gap = self.probe(address);
        let taken = self.slots().get_mut(gap)?.take()?;
        // Entries that had to pass the gap move up into it.
        let mut index = self.wrap(gap + 1);
        while let Some(&Some(entry)) = self.slots().get(index) {
            let travelled = self.wrap(index.wrapping_sub(self.home(entry.start.addr().get())));
            if travelled >= self.wrap(index.wrapping_sub(gap)) {
                self.slots().swap(gap, index);
                gap = index;
            }
            index = self.wrap(index + 1);
        }
        Some(taken)
    }

    pub(super) fn drain(&mut self, visit: impl FnMut(Entry)) {
        let count = core::mem::take(&mut self.reserved);
        self.slots().iter_mut().filter_map(Option::take).take(count).for_each(visit);
    }

    /// # Safety
    /// `memory` is the allocator that `with_slots` was given.
    pub(super) unsafe fn free(mut self, memory: &impl GlobalAlloc) {
        if !self.slots.is_empty() {
            let layout = Layout::for_value(self.slots());
            // SAFETY: the struct's invariant.
            unsafe { memory.dealloc(self.slots.cast().as_ptr(), layout) };
        }
    }
}
