//! Records by address.
//!
//! The table is chained through the records, so that inserting cannot fail and never calls the
//! global allocator: if it cannot grow, its chains get longer.

use core::alloc::{GlobalAlloc, Layout};
use core::cell::Cell;
use core::ptr::NonNull;

use super::record::Record;
use crate::memory::os::SystemAllocator;

type Bucket = Cell<Option<Record>>;

/// Invariant: `grown` is a power of two of buckets from the system allocator. Until there is one,
/// `sole` is the only bucket.
pub(super) struct Table {
    grown: Option<NonNull<[Bucket]>>,
    sole: Bucket,
    len: usize,
}

impl Table {
    pub(super) const fn new() -> Self {
        Self { grown: None, sole: Cell::new(None), len: 0 }
    }

    #[inline]
    fn buckets(&self) -> &[Bucket] {
        // SAFETY: the struct's invariant.
        self.grown.map_or(core::slice::from_ref(&self.sole), |grown| unsafe { grown.as_ref() })
    }

    #[inline]
    fn bucket(&self, address: usize) -> &Bucket {
        // Neighbouring blocks get neighbouring buckets, which saves most cache misses.
        let page = ((address as u64 >> 12).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as usize;
        let buckets = self.buckets();
        &buckets[page.wrapping_add((address & 0xfff) >> 5) & (buckets.len() - 1)]
    }

    /// A record may be moved or destroyed once it has been yielded.
    #[inline]
    fn chain(bucket: &Bucket) -> impl Iterator<Item = Record> + use<> {
        core::iter::successors(bucket.get(), |record| record.next_in_bucket.get())
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = Record> {
        self.buckets().iter().flat_map(Self::chain)
    }

    /// The records at an address: at most one that has memory, and any that were released.
    #[inline]
    pub(super) fn at(&self, address: usize) -> impl Iterator<Item = Record> {
        Self::chain(self.bucket(address)).filter(move |record| record.address() == address)
    }

    pub(super) fn insert(&mut self, record: Record) {
        if self.len >= self.buckets().len() {
            self.grow();
        }
        record.next_in_bucket.set(self.bucket(record.address()).replace(Some(record)));
        self.len += 1;
    }

    pub(super) fn remove(&mut self, record: Record) {
        let bucket = self.bucket(record.address());
        match Self::chain(bucket).find(|before| before.next_in_bucket.get() == Some(record)) {
            Some(before) => before.next_in_bucket.set(record.next_in_bucket.get()),
            None => bucket.set(record.next_in_bucket.get()),
        }
        self.len -= 1;
    }

    #[cold]
    fn grow(&mut self) -> Option<()> {
        let count = self.buckets().len().checked_mul(4)?;
        let layout = Layout::array::<Bucket>(count).ok()?;
        // SAFETY: the size is not zero. Zeros are empty buckets.
        let start = NonNull::new(unsafe { SystemAllocator.alloc_zeroed(layout) })?;
        let grown = Some(NonNull::slice_from_raw_parts(start.cast(), count));
        let old = core::mem::replace(self, Self { grown, sole: Cell::new(None), len: self.len });
        for record in old.iter() {
            record.next_in_bucket.set(self.bucket(record.address()).replace(Some(record)));
        }
        Some(())
    }
}

impl Drop for Table {
    fn drop(&mut self) {
        if let Some(grown) = self.grown {
            let layout = Layout::for_value(self.buckets());
            // SAFETY: the struct's invariant.
            unsafe { SystemAllocator.dealloc(grown.cast().as_ptr(), layout) };
        }
    }
}
