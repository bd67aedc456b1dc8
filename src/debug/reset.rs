//! `reset`, for the debugging form of an owned pool.

use super::debugging::Debugging;
use super::inner::Inner;
use super::tracking::Claim;
use crate::pool::OwnedPool;

impl<A: Inner + OwnedPool> Debugging<A> {
    /// Frees every block at once, leaked and forwarded ones too, and keeps the chunks.
    ///
    /// Damage is reported, and leaks are not. Unless the pool samples, the pooled blocks that this
    /// frees are splatted, so that a write through a stale pointer is caught when they are reused.
    pub fn reset(&mut self) {
        // What was freed before has had its wait, and can now serve any size.
        self.evict(usize::MAX);
        if let Some(state) = self.state.get() {
            for book in state.books() {
                let mut live = book.lock().live();
                while let Some(record) = live.pop() {
                    let (address, via) = (record.address(), record.via.get());
                    // SAFETY: the exclusive borrow ends every use of the block.
                    let _ = unsafe { self.free_tracked(Claim { address, layout: None, via }) };
                }
                book.lock().shorten_quarantine(0);
                self.release_surplus(state, book);
            }
        }
        // Only the pool inside knows the untracked blocks, and it cannot spare the others.
        if self.options.samples() {
            self.evict(usize::MAX);
            self.inner.reset();
        }
    }
}

impl<A: Inner + OwnedPool> OwnedPool for Debugging<A> {
    fn reset(&mut self) {
        self.reset();
    }
}
