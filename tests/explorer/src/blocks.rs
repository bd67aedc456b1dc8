//! The program's blocks: who owns which addresses, and what they must contain.

use std::alloc::Layout;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::iter;
use std::ops::Range;
use std::ptr::NonNull;

use crate::trace::require;

/// Invariant: `start` is a live block of this layout that belongs to this value, and has its marks.
pub struct Block {
    start: NonNull<u8>,
    layout: Layout,
    serial: u64,
}

// SAFETY: any thread may use or free a block.
unsafe impl Send for Block {}

impl fmt::Display for Block {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:p} ({}/{})", self.start, self.layout.size(), self.layout.align())
    }
}

impl Block {
    pub fn start(&self) -> *mut u8 {
        self.start.as_ptr()
    }

    pub fn layout(&self) -> Layout {
        self.layout
    }

    fn addresses(&self) -> Range<usize> {
        self.start.addr().get()..self.start.addr().get() + self.layout.size()
    }

    /// The offsets and values of the few bytes that are written. No value is zero.
    fn marks(&self) -> impl Iterator<Item = (usize, u8)> {
        let last = self.layout.size() - 1;
        let inner = iter::successors(Some(8), |offset| Some(offset * 8));
        let offsets = [0, last].into_iter().chain(inner.take_while(move |&offset| offset < last));
        offsets.map(|offset| (offset, ((self.serial + offset as u64) % 255 + 1) as u8))
    }

    pub fn check(&self) {
        // SAFETY: the struct's invariant.
        unsafe { self.check_copy(self.start, self.layout.size()) };
    }

    /// # Safety
    /// `copy` is valid for `len` bytes, and should begin with this block's contents.
    pub unsafe fn check_copy(&self, copy: NonNull<u8>, len: usize) {
        for (offset, mark) in self.marks().filter(|&(offset, _)| offset < len) {
            // SAFETY: passed on to the caller.
            let found = unsafe { copy.add(offset).read_volatile() };
            require!(found == mark, "byte {offset} of {self} is {found} at {copy:p}, not {mark}");
        }
    }
}

#[derive(Default)]
pub struct Owners {
    /// The end of each block that the program has, by its start.
    ends: BTreeMap<usize, usize>,
    /// Every address that has ever had a mark. Stale data can only be found there.
    marked: BTreeSet<usize>,
    serial: u64,
}

impl Owners {
    /// Checks and marks a block that the heap has just returned.
    ///
    /// # Safety
    /// It is such a block, of this layout.
    pub unsafe fn admit(&mut self, start: NonNull<u8>, layout: Layout, is_zeroed: bool) -> Block {
        self.serial += 1;
        let block = Block { start, layout, serial: self.serial };
        let addresses = block.addresses();
        require!(addresses.start.is_multiple_of(layout.align()), "{block} is misaligned");
        self.claim(&block);
        if is_zeroed {
            let stale =
                self.marked.range(addresses.clone()).map(|address| address - addresses.start);
            for offset in stale.chain(0..layout.size().min(64)).chain([layout.size() - 1]) {
                // SAFETY: the byte is in the block, which was zeroed.
                let found = unsafe { start.add(offset).read_volatile() };
                require!(found == 0, "byte {offset} of the zeroed block {block} is {found}");
            }
        }
        for (offset, mark) in block.marks() {
            // SAFETY: the byte is in the block.
            unsafe { start.add(offset).write_volatile(mark) };
            self.marked.insert(addresses.start + offset);
        }
        block
    }

    pub fn claim(&mut self, block: &Block) {
        let addresses = block.addresses();
        if let Some((start, &end)) = self.ends.range(..addresses.end).next_back() {
            require!(end <= addresses.start, "two owners: {block} overlaps {start:#x}..{end:#x}");
        }
        self.ends.insert(addresses.start, addresses.end);
    }

    /// Checks a block that is about to go to the heap, which may give it to another thread at once.
    pub fn disclaim(&mut self, block: &Block) {
        block.check();
        self.ends.remove(&block.addresses().start);
    }
}
