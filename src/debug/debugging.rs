//! The wrapper, and what can be asked of it.

use core::fmt;
use core::sync::atomic::AtomicUsize;

use super::book::Book;
use super::inner::{INNER, Inner};
use super::options::DebugOptions;
use super::record::{Patterns, Record, Status};
use super::state::{LazyState, State};
use crate::memory::Lock;
use crate::report::{Findings, Ledger, MisuseKind, OnMisuse, Report, Stats};
use crate::route::RawAlloc;

/// The debugging form of an allocator: a [`DebugAlloc`](crate::DebugAlloc),
/// [`DebugPool`](crate::DebugPool), [`DebugSyncPool`](crate::DebugSyncPool) or
/// [`DebugFixedPool`](crate::DebugFixedPool).
///
/// It puts fenceposts around each block, fills freed blocks with a pattern, delays their reuse, and
/// keeps an exact record of each in the system allocator's memory. By default a finding is printed
/// and the process aborts; see [`DebugOptions`].
///
/// ```
/// use allocator_api2::vec::Vec;
/// use blockpool::{DebugPool, MisuseKind};
///
/// let pool = DebugPool::new();
/// let bytes: Vec<u8, _> = Vec::with_capacity_in(10, &pool);
/// assert!(pool.check_fenceposts().is_ok());
/// assert_eq!(pool.check_leaks().unwrap_err()[0].kind, MisuseKind::Leak);
/// ```
///
/// Dropping it checks every block once more, and reports those that are still live as leaks.
pub struct Debugging<A: Inner> {
    pub(super) options: DebugOptions,
    pub(super) state: LazyState,
    pub(super) ledger: Ledger,
    /// Pooled blocks that users have. Only a fixed pool counts them.
    pub(super) live_blocks: AtomicUsize,
    pub(super) inner: A,
}

impl<A: Inner> Debugging<A> {
    pub(super) const fn wrap(inner: A, options: DebugOptions) -> Self {
        let ledger = Ledger::new(options.on_misuse);
        Self { options, state: LazyState::new(), ledger, live_blocks: AtomicUsize::new(0), inner }
    }

    /// Checks the fenceposts of every live block. Other threads may use their blocks meanwhile.
    ///
    /// # Errors
    /// One report for each damaged block. They are returned, and not acted on or repaired.
    pub fn check_fenceposts(&self) -> Result<(), Findings> {
        self.gather(Status::Live, |record, patterns| record.damage_report(None, patterns))
    }

    /// Checks that no freed block has been written to.
    ///
    /// # Errors
    /// One report for each damaged block. They are returned, and not acted on or repaired.
    pub fn check_free_space(&self) -> Result<(), Findings> {
        self.gather(Status::Held, |record, patterns| record.damage_report(None, patterns))
    }

    /// Checks that no block is live.
    ///
    /// # Errors
    /// One report for each live block.
    pub fn check_leaks(&self) -> Result<(), Findings> {
        self.gather(Status::Live, |record, _| Some(record.report(MisuseKind::Leak, None)))
    }

    /// What the allocator holds and has done. Sizes include the fenceposts, and blocks in
    /// quarantine count as free.
    pub fn stats(&self) -> Stats {
        let mut stats = self.inner.snapshot();
        let own = self.ledger.stats();
        // The pool also counts refusals that were made good from the quarantine.
        stats.failures = own.failures;
        stats.rejected_frees = stats.rejected_frees.wrapping_add(own.rejected_frees);
        self.visit(Status::Held, |record, _| match self.inner.class_of(record.envelope) {
            Some(class) if record.pooled => stats.count_as_free(self.inner.block_size(class)),
            _ => {
                stats.forwarded_bytes = stats.forwarded_bytes.saturating_sub(record.envelope.size())
            }
        });
        stats
    }

    /// Whether `ptr` points into the pool's memory, allocated or not. Any address may be asked about.
    pub fn owns(&self, ptr: *const u8) -> bool {
        self.inner.contains(ptr.addr())
    }

    /// Chooses what happens on a finding.
    pub fn set_on_misuse(&self, action: OnMisuse) {
        self.ledger.set_on_misuse(action);
    }

    /// Runs a call into the pool. Only the pool sees some of the misuse of untracked blocks, and what
    /// it finds meanwhile follows this policy. Its own stays as it is, since `PoolAlloc` shares it.
    #[inline]
    pub(super) fn in_pool<R>(&self, call: impl FnOnce() -> R) -> R {
        if self.options.samples() {
            self.ledger.deciding_for(self.inner.ledger(), call)
        } else {
            call()
        }
    }

    /// `visit` runs under a lock.
    fn visit(&self, status: Status, mut visit: impl FnMut(Record, &Patterns)) {
        let Some(state) = self.state.get() else { return };
        for book in state.books() {
            let book = book.lock();
            let records = book.records().filter(|record| record.status.get() == status);
            records.for_each(|record| visit(record, &state.patterns));
        }
    }

    fn gather(
        &self,
        status: Status,
        inspect: impl Fn(Record, &Patterns) -> Option<Report>,
    ) -> Result<(), Findings> {
        Findings::gather(|found| {
            self.visit(status, |record, patterns| {
                inspect(record, patterns).into_iter().for_each(&mut *found);
            });
        })
    }

    /// Checks a book's surplus and gives it back to the pool. False if there was none.
    #[inline(never)]
    pub(super) fn release_surplus(&self, state: &State, book: &Lock<Book>) -> bool {
        let last_look = |record: Record| {
            let damage = record.damage_report(None, &state.patterns);
            (record.unwrap_envelope(), record.envelope, damage)
        };
        // A closure, so that the lock is free again by the time the loop's body runs.
        let next = || book.lock().release_next(last_look);
        let mut any = false;
        while let Some((start, envelope, damage)) = next() {
            any = true;
            // SAFETY: the envelope came from the pool with this layout, and its record let go of it.
            self.in_pool(|| unsafe { self.inner.deallocate(start, envelope, INNER) });
            // Last, since a handler may need that block.
            self.report_any(damage.as_ref());
        }
        any
    }

    /// Gives back at least `bytes` of each book's freed blocks. False if none was held.
    pub(super) fn evict(&self, bytes: usize) -> bool {
        let Some(state) = self.state.get() else { return false };
        state.books().fold(false, |any, book| {
            book.lock().evict(bytes);
            self.release_surplus(state, book) || any
        })
    }

    #[inline]
    pub(super) fn report_any(&self, report: Option<&Report>) {
        if let Some(report) = report {
            self.ledger.report(report);
        }
    }
}

impl<A: Inner> Drop for Debugging<A> {
    fn drop(&mut self) {
        self.evict(usize::MAX);
        let Some(state) = self.state.get() else { return };
        for book in state.books() {
            // Taken out, so that no lock is held while reporting.
            let book = core::mem::replace(&mut *book.lock(), Book::new());
            for record in book.records().filter(|record| record.status.get() == Status::Live) {
                self.report_any(record.damage_report(None, &state.patterns).as_ref());
                self.ledger.report(&record.report(MisuseKind::Leak, None));
            }
        }
    }
}

impl<A: Inner + fmt::Debug> fmt::Debug for Debugging<A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut wrapper = f.debug_struct("Debugging");
        wrapper.field("inner", &self.inner).field("options", &self.options).finish_non_exhaustive()
    }
}
