//! Allocation, free and reallocation in a debugging pool.

use core::alloc::Layout;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::Relaxed;

use super::book::Book;
use super::debugging::Debugging;
use super::inner::{INNER, Inner};
use super::record::{FENCE_BYTES, Origin, Patterns, Record, Status, fenced, prefetch_range};
use super::sampling;
use super::state::{self, State};
use crate::memory::wait_for;
use crate::report::{Fault, MisuseKind, Report};
use crate::route::{Interface, Place, RawAlloc, Zeroing, deallocate_or, is_plausible};

/// What the caller of a free or a reallocation says about the block.
#[derive(Clone, Copy)]
pub(super) struct Claim {
    pub(super) address: usize,
    /// `None` from `free_block`, which takes any block of the pool.
    pub(super) layout: Option<Layout>,
    pub(super) via: Interface,
}

/// What became of a claim that was not misuse.
pub(super) enum Found<R> {
    Tracked(R),
    /// The block is valid without a record: it was not sampled, or is foreign.
    Untracked,
}

impl Claim {
    fn new(ptr: *mut u8, layout: Layout, via: Interface) -> Self {
        Self { address: ptr.addr(), layout: Some(layout), via }
    }

    #[inline]
    fn contradiction(self, record: Record) -> Option<MisuseKind> {
        if record.status.get() != Status::Live {
            Some(MisuseKind::DoubleFree)
        } else if record.via.get() != self.via {
            Some(MisuseKind::WrongInterface)
        } else if self.layout.is_some_and(|layout| layout != record.layout.get()) {
            // The returned length is the requested one, so no other size fits.
            Some(MisuseKind::WrongLayout)
        } else {
            None
        }
    }
}

impl<A: Inner> Debugging<A> {
    #[inline]
    fn origin(&self) -> Origin {
        #[cfg(feature = "backtrace")]
        if self.options.backtraces {
            return crate::report::Trace::capture();
        }
        None
    }

    #[inline]
    fn envelope(&self, layout: Layout) -> Option<Layout> {
        self.inner.envelope(fenced(layout)?)
    }

    #[inline]
    fn allocate_tracked(&self, layout: Layout, via: Interface) -> Option<NonNull<u8>> {
        let envelope = self.envelope(layout)?;
        let state = self.state.get_or_make(&self.options)?;
        let (book, origin) = (state.own_book(), self.origin());
        let mut locked = book.lock();
        if let Some(record) = locked.reuse(layout, envelope) {
            let (payload, damage) = (record.payload, record.damage_report(None, &state.patterns));
            // SAFETY: the record was held, and suits the layout.
            unsafe { record.begin(layout, via, origin, &state.patterns) };
            self.count_live(record, 1);
            drop(locked);
            self.report_any(damage.as_ref());
            return Some(payload);
        }
        locked.make_way_for(envelope);
        let has_surplus = locked.has_surplus();
        drop(locked);
        if has_surplus {
            self.release_surplus(state, book);
        }
        let record = self.new_record(layout, envelope)?;
        let payload = record.payload;
        // SAFETY: the record was made for this layout.
        unsafe { record.begin(layout, via, origin, &state.patterns) };
        self.count_live(record, 1);
        book.lock().insert(record);
        Some(payload)
    }

    /// When the pool refuses, gives it ever more of the freed blocks that are held here.
    fn take_envelope(&self, envelope: Layout) -> Option<NonNull<[u8]>> {
        let mut to_evict = envelope.size();
        wait_for(|| {
            // SAFETY: an envelope is not empty.
            let memory = unsafe { self.inner.allocate(envelope, Zeroing::Uninitialised, INNER) };
            if memory.is_some() {
                return Some(memory);
            }
            // The rounds are limited, since other threads may never stop freeing.
            let may_help = self.evict(to_evict) && to_evict < usize::MAX;
            to_evict = to_evict.saturating_mul(2);
            // A free block may be in another thread's hands, between a book and the pool.
            let is_due = self.inner.has_block_for(envelope, self.live_blocks.load(Relaxed));
            (!may_help && !is_due).then_some(None)
        })
    }

    fn new_record(&self, layout: Layout, envelope: Layout) -> Option<Record> {
        let start = self.take_envelope(envelope)?.cast::<u8>();
        // SAFETY: the envelope holds the fenced layout. It goes back unused if there is no memory
        // for its record.
        unsafe {
            let record = Record::new(start, envelope, layout, self.owns(start.as_ptr()));
            if record.is_none() {
                self.inner.deallocate(start.as_ptr(), envelope, INNER);
            }
            record
        }
    }

    /// Call it before any report, so that a handler never waits for its own thread.
    #[inline]
    fn count_live(&self, record: Record, change: isize) {
        if !A::SPILLS && record.pooled {
            self.live_blocks.fetch_add(change.cast_unsigned(), Relaxed);
        }
    }

    /// Checks a claim, reports what is wrong, and otherwise runs `act` under the book's lock.
    /// Damaged fenceposts are reported and repaired, and do not stop it.
    #[inline]
    fn with_record<R>(
        &self,
        claim: Claim,
        act: impl FnOnce(&mut Book, Record, &Patterns) -> R,
    ) -> Result<Found<R>, MisuseKind> {
        if self.options.samples() && matches!(self.locate_plain(claim), Ok(Place::Pooled(_))) {
            return Ok(Found::Untracked);
        }
        if let Some(state) = self.state.get() {
            let envelope = core::ptr::without_provenance(claim.address.wrapping_sub(FENCE_BYTES));
            prefetch_range(
                envelope,
                claim.layout.map_or(0, |layout| layout.size()) + 2 * FENCE_BYTES,
            );
            for book in state.books() {
                let mut locked = book.lock();
                let Some(record) = locked.find(claim.address) else { continue };
                if let Some(kind) = claim.contradiction(record) {
                    let report = record.report(kind, claim.layout);
                    drop(locked);
                    self.ledger.report(&report);
                    return Err(kind);
                }
                let damage = record.damage_report(claim.layout, &state.patterns);
                if damage.is_some() {
                    record.set_fences(&state.patterns);
                }
                let result = act(&mut locked, record, &state.patterns);
                let has_surplus = locked.has_surplus();
                drop(locked);
                self.report_any(damage.as_ref());
                if has_surplus {
                    self.release_surplus(state, book);
                }
                return Ok(Found::Tracked(result));
            }
        }
        let Some(report) = self.explain_unknown(claim) else { return Ok(Found::Untracked) };
        self.ledger.report(&report);
        Err(report.kind)
    }

    #[inline]
    fn locate_plain(&self, claim: Claim) -> Result<Place, Fault> {
        self.inner
            .locate(claim.address, claim.layout.and_then(|layout| self.inner.class_of(layout)))
    }

    /// Why a pointer that has no record here may not be freed. `None` if it may.
    #[cold]
    fn explain_unknown(&self, claim: Claim) -> Option<Report> {
        let Claim { address, layout, .. } = claim;
        let own = |state: &State| self.state.get().is_some_and(|own| core::ptr::eq(own, state));
        let tracks_all = !self.options.samples();
        let place = self.locate_plain(claim);
        let is_foreign = matches!(place, Ok(Place::Foreign));
        // What a sampling pool forwards untracked, a debugging allocator behind it may have tracked.
        let may_be_the_backing_s = is_foreign && !tracks_all && !A::PROCESS_WIDE;
        let from_records = state::ask_all(|state, book| {
            let known = book.find(address).filter(|_| !may_be_the_backing_s);
            let known = known.map(|record| record.report(MisuseKind::WrongPool, layout));
            let inside = || book.forwarded_around(address).filter(|_| own(state) && is_foreign);
            // The address may have been reused since, by a block that was never tracked.
            let released = || {
                let alike = |record: &Record| layout.is_none_or(|l| l == record.layout.get());
                book.find_released(address)
                    .filter(|record| own(state) && tracks_all && alike(record))
            };
            known
                .or_else(|| inside().map(|record| record.report(MisuseKind::OffBoundary, layout)))
                .or_else(|| released().map(|record| record.report(MisuseKind::DoubleFree, layout)))
        });
        if let Some(report) = from_records {
            return Some(Report { address, ..report });
        }
        // A block boundary is a plain handle's block, or else the start of an envelope.
        let at_boundary =
            if A::PROCESS_WIDE { MisuseKind::WrongPool } else { MisuseKind::OffBoundary };
        let kind = match place {
            Ok(Place::Foreign) if !is_plausible(address, layout.map_or(1, |l| l.align())) => {
                MisuseKind::InvalidPointer
            }
            Ok(Place::Foreign) if A::PROCESS_WIDE || !tracks_all => return None,
            Ok(Place::Foreign) => MisuseKind::WrongPool,
            Ok(Place::Pooled(_)) => at_boundary,
            Err(fault) if tracks_all && fault.kind == MisuseKind::WrongClass => at_boundary,
            Err(fault) => return Some(fault.report(layout)),
        };
        Some(Fault::new(kind, address).report(layout))
    }

    /// Frees the block if it is tracked.
    ///
    /// # Safety
    /// If the claim is true, the caller gives the block up.
    #[inline]
    pub(super) unsafe fn free_tracked(&self, claim: Claim) -> Result<Found<()>, MisuseKind> {
        let origin = self.origin();
        self.with_record(claim, |book, record, patterns| {
            // SAFETY: the record is live, and the caller gives it up.
            unsafe { record.end(origin, patterns) };
            self.count_live(record, -1);
            book.hold(record, self.options.quarantine);
        })
    }

    /// # Safety
    /// The size is not zero.
    #[inline(never)]
    unsafe fn allocate_slow(
        &self,
        layout: Layout,
        zeroing: Zeroing,
        via: Interface,
    ) -> Option<NonNull<[u8]>> {
        // SAFETY: the size is not zero, and a tracked block is the caller's.
        let memory = unsafe {
            if self.options.samples() && !sampling::draw(self.options.one_in) {
                self.inner.allocate(layout, zeroing, via)
            } else {
                let start = self.allocate_tracked(layout, via);
                let memory = start.map(|start| NonNull::slice_from_raw_parts(start, layout.size()));
                memory.inspect(|&memory| zeroing.apply(memory, 0))
            }
        };
        if memory.is_none() {
            self.ledger.count_failure();
        }
        memory
    }

    /// # Safety
    /// As for `RawAlloc::deallocate`.
    #[inline(never)]
    unsafe fn deallocate_slow(&self, ptr: *mut u8, layout: Layout, via: Interface) {
        // SAFETY: passed on to the caller.
        unsafe {
            if let Ok(Found::Untracked) = self.free_tracked(Claim::new(ptr, layout, via)) {
                self.inner.deallocate(ptr, layout, via);
            }
        }
    }

    /// # Safety
    /// As for `RawAlloc::reallocate`.
    #[inline(never)]
    unsafe fn reallocate_slow(
        &self,
        ptr: *mut u8,
        old: Layout,
        new: Layout,
        via: Interface,
    ) -> Option<NonNull<[u8]>> {
        let origin = self.origin();
        let resize_in_place = |_: &mut Book, record: Record, patterns: &Patterns| {
            self.envelope(new).filter(|&envelope| record.suits(new, envelope))?;
            // SAFETY: the record is live, and suits the layout.
            unsafe { record.begin(new, via, origin, patterns) };
            Some(NonNull::slice_from_raw_parts(record.payload, new.size()))
        };
        // SAFETY: the caller's promise, and the pointer has passed the checks.
        unsafe {
            match self.with_record(Claim::new(ptr, old, via), resize_in_place).ok()? {
                Found::Tracked(Some(resized)) => Some(resized),
                Found::Untracked if self.options.samples() => {
                    self.inner.reallocate(ptr, old, new, via)
                }
                _ => self.relocate(ptr, old, new, via),
            }
        }
    }
}

// SAFETY: a payload is an aligned part of an envelope that only its record owns, and the rest of the
// blocks are the pool's own.
unsafe impl<A: Inner> RawAlloc for Debugging<A> {
    #[inline(always)]
    unsafe fn allocate(
        &self,
        layout: Layout,
        zeroing: Zeroing,
        via: Interface,
    ) -> Option<NonNull<[u8]>> {
        // SAFETY: passed on to the caller.
        unsafe {
            if self.options.samples() && sampling::skip() {
                self.inner.allocate(layout, zeroing, via)
            } else {
                self.allocate_slow(layout, zeroing, via)
            }
        }
    }

    #[inline(always)]
    unsafe fn deallocate(&self, ptr: *mut u8, layout: Layout, via: Interface) {
        // SAFETY: passed on to the caller. A payload is never on a block boundary, so the pool's
        // fast path declines it.
        unsafe {
            let slow = move |ptr, layout| self.deallocate_slow(ptr, layout, via);
            if self.options.samples() {
                deallocate_or(&self.inner, ptr, layout, slow)
            } else {
                slow(ptr, layout)
            }
        }
    }

    #[inline]
    unsafe fn reallocate(
        &self,
        ptr: *mut u8,
        old: Layout,
        new: Layout,
        via: Interface,
    ) -> Option<NonNull<[u8]>> {
        let is_plain = |class| self.inner.locate_fast(ptr.addr(), class).is_some();
        // SAFETY: passed on to the caller.
        unsafe {
            if self.options.samples() && self.inner.inlined_class(old).is_some_and(is_plain) {
                self.inner.reallocate(ptr, old, new, via)
            } else {
                self.reallocate_slow(ptr, old, new, via)
            }
        }
    }
}
