//! A first-in, first-out queue of records.

use super::record::Record;

/// Invariant: a record is in at most one queue. `bytes` is the sum of the envelopes.
pub(super) struct Queue {
    ends: Option<(Record, Record)>,
    bytes: usize,
}

impl Queue {
    pub(super) const fn new() -> Self {
        Self { ends: None, bytes: 0 }
    }

    #[inline]
    pub(super) fn oldest(&self) -> Option<Record> {
        self.ends.map(|(oldest, _)| oldest)
    }

    #[inline]
    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    #[inline]
    pub(super) fn push(&mut self, record: Record) {
        record.next_in_queue.set(None);
        if let Some((_, newest)) = self.ends {
            newest.next_in_queue.set(Some(record));
        }
        self.ends = Some((self.oldest().unwrap_or(record), record));
        self.bytes = self.bytes.wrapping_add(record.envelope.size());
    }

    #[inline]
    pub(super) fn pop(&mut self) -> Option<Record> {
        let (oldest, newest) = self.ends?;
        self.ends = oldest.next_in_queue.get().map(|next| (next, newest));
        self.oldest().inspect(|next| next.prefetch_successor());
        self.bytes = self.bytes.wrapping_sub(oldest.envelope.size());
        Some(oldest)
    }
}
