//! A set of records, and the way of a freed block: quarantine, stock, surplus, released.

use core::alloc::Layout;

use super::queue::Queue;
use super::record::{Record, Status};
use super::table::Table;
use crate::block::{SizeClass, Spacing};

/// Beyond this, each new envelope sends twice its size in stock back to the pool.
const STOCK_BYTES: usize = 64 << 20;
const RELEASED_RECORDS: usize = 1024;

/// Invariant: the book owns its records, each of which is in the table for its kind. One that is not
/// live is also in exactly one queue.
pub(super) struct Book {
    pooled: Table,
    forwarded: Table,
    quarantine: Queue,
    stock: [Queue; SizeClass::COUNT],
    stock_bytes: usize,
    /// Blocks on their way back to the pool, which is never called while a book is locked.
    surplus: Queue,
    released: Queue,
    released_len: usize,
}

// SAFETY: the book owns its records, whichever thread holds it.
unsafe impl Send for Book {}

impl Book {
    pub(super) const fn new() -> Self {
        Self {
            pooled: Table::new(),
            forwarded: Table::new(),
            quarantine: Queue::new(),
            stock: [const { Queue::new() }; SizeClass::COUNT],
            stock_bytes: 0,
            surplus: Queue::new(),
            released: Queue::new(),
            released_len: 0,
        }
    }

    fn table_for(&mut self, record: Record) -> &mut Table {
        if record.pooled { &mut self.pooled } else { &mut self.forwarded }
    }

    pub(super) fn insert(&mut self, record: Record) {
        self.table_for(record).insert(record);
    }

    /// Gives a record that is in no queue to the caller.
    pub(super) fn remove(&mut self, record: Record) {
        self.table_for(record).remove(record);
    }

    pub(super) fn records(&self) -> impl Iterator<Item = Record> {
        self.pooled.iter().chain(self.forwarded.iter())
    }

    /// The live records. Each must leave the queue before it is freed.
    pub(super) fn live(&self) -> Queue {
        let mut live = Queue::new();
        let records = self.records().filter(|record| record.status.get() == Status::Live);
        records.for_each(|record| live.push(record));
        live
    }

    /// The record that has the memory at `address`.
    #[inline]
    pub(super) fn find(&self, address: usize) -> Option<Record> {
        let has_memory = |record: &Record| record.status.get() != Status::Released;
        self.pooled
            .at(address)
            .find(has_memory)
            .or_else(|| self.forwarded.at(address).find(has_memory))
    }

    pub(super) fn find_released(&self, address: usize) -> Option<Record> {
        let mut records = self.pooled.at(address).chain(self.forwarded.at(address));
        records.find(|record| record.status.get() == Status::Released)
    }

    /// The pool cannot tell a pointer into one of these from a foreign one.
    pub(super) fn forwarded_around(&self, address: usize) -> Option<Record> {
        self.forwarded.iter().find(|record| record.covers(address))
    }

    /// Takes a block that has served its quarantine and suits the layout.
    #[inline]
    pub(super) fn reuse(&mut self, layout: Layout, envelope: Layout) -> Option<Record> {
        let record = self.take_stock(SizeClass::of(envelope, Spacing::Tight, usize::MAX)?)?;
        if record.suits(layout, envelope) {
            return Some(record);
        }
        self.surplus.push(record);
        None
    }

    #[inline]
    fn take_stock(&mut self, class: SizeClass) -> Option<Record> {
        let stock = self.stock.get_mut(usize::from(class.to_byte()))?;
        let record = stock.pop()?;
        stock.oldest().inspect(|next| next.prefetch_envelope());
        self.stock_bytes -= record.envelope.size();
        Some(record)
    }

    /// Puts a freed block in quarantine, and lets out those that `quarantine` bytes have followed.
    #[inline]
    pub(super) fn hold(&mut self, record: Record, quarantine: usize) {
        self.quarantine.push(record);
        self.shorten_quarantine(quarantine);
    }

    #[inline]
    pub(super) fn shorten_quarantine(&mut self, quarantine: usize) {
        while let Some(oldest) = self.quarantine.oldest()
            && self.quarantine.bytes() - oldest.envelope.size() >= quarantine
        {
            self.quarantine.pop();
            let class = SizeClass::of(oldest.envelope, Spacing::Tight, usize::MAX)
                .filter(|_| oldest.pooled);
            match class.and_then(|class| self.stock.get_mut(usize::from(class.to_byte()))) {
                Some(stock) => {
                    stock.push(oldest);
                    self.stock_bytes += oldest.envelope.size();
                }
                None => self.surplus.push(oldest),
            }
        }
    }

    /// Keeps the stock of sizes that are no longer asked for from growing without bound.
    pub(super) fn make_way_for(&mut self, envelope: Layout) {
        if self.stock_bytes > STOCK_BYTES {
            self.evict(envelope.size().saturating_mul(2).min(self.stock_bytes));
        }
    }

    /// Makes at least `bytes` of held blocks surplus, if there are so many, the quarantine's last.
    pub(super) fn evict(&mut self, bytes: usize) {
        let mut classes = SizeClass::all().peekable();
        while self.surplus.bytes() < bytes {
            let record = match classes.peek() {
                Some(&class) => self.take_stock(class),
                None => self.quarantine.pop(),
            };
            match record {
                Some(record) => self.surplus.push(record),
                None if classes.next().is_none() => return,
                None => {}
            }
        }
    }

    #[inline]
    pub(super) fn has_surplus(&self) -> bool {
        self.surplus.oldest().is_some()
    }

    /// Shows `last_look` a surplus block, whose memory is then the caller's to give back.
    pub(super) fn release_next<R>(&mut self, last_look: impl FnOnce(Record) -> R) -> Option<R> {
        let record = self.surplus.pop()?;
        let seen = last_look(record);
        record.status.set(Status::Released);
        self.released.push(record);
        self.released_len += 1;
        if self.released_len > RELEASED_RECORDS
            && let Some(oldest) = self.released.pop()
        {
            self.released_len -= 1;
            self.remove(oldest);
            // SAFETY: it has left its table and its queue.
            unsafe { oldest.destroy() };
        }
        Some(seen)
    }
}

impl Drop for Book {
    fn drop(&mut self) {
        // SAFETY: the book is going, and the iterator reads a record's link before yielding it.
        self.records().for_each(|record| unsafe { record.destroy() });
    }
}
