//! Allocation, free and reallocation in a debugging pool.

use core::alloc::{GlobalAlloc, Layout};
use core::ptr::NonNull;
use core::sync::atomic::Ordering::Relaxed;

use super::book::Book;
use super::debugging::Debugging;
use super::inner::{INNER, Inner};
use super::record::{FENCE_BYTES, Origin, Patterns, Record, Status, prefetch_range};
use super::sampling;
use super::state::{self, State};
use crate::memory::wait_for;
use crate::report::{Fault, MisuseKind, Report};
use crate::route::{Interface, Place, RawAlloc, Zeroing, is_plausible};

/// A resized block moves, which puts its old place in quarantine. But if it is forwarded or as large
/// as this, a small step is left to the pool, so that growing by such steps takes linear time.
const LARGE: usize = 64 << 10;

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
            return crate::sample::Trace::capture();
        }
        None
    }

    #[inline]
    fn allocate_tracked(&self, layout: Layout, via: Interface) -> Option<NonNull<u8>> {
        let envelope = self.inner.envelope(layout)?;
        let state = self.state.get_or_make(&self.options, A::PERMANENT)?;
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

    /// While the pool refuses a request for `layout`, gives it ever more of the freed blocks that
    /// are held here.
    fn insist<R>(&self, layout: Layout, request: impl Fn() -> Option<R>) -> Option<R> {
        let mut to_evict = layout.size();
        wait_for(|| {
            let memory = self.in_pool(&request);
            if memory.is_some() {
                return Some(memory);
            }
            // The rounds are limited, since other threads may never stop freeing.
            let may_help = self.evict(to_evict) && to_evict < usize::MAX;
            to_evict = to_evict.saturating_mul(2);
            // A free block may be in another thread's hands, between a book and the pool.
            let is_due = self.inner.has_block_for(layout, self.live_blocks.load(Relaxed));
            (!may_help && !is_due).then_some(None)
        })
    }

    fn new_record(&self, layout: Layout, envelope: Layout) -> Option<Record> {
        // SAFETY: an envelope is not empty.
        let request = || unsafe { self.inner.allocate(envelope, Zeroing::Uninitialised, INNER) };
        let start = self.insist(envelope, request)?.cast::<u8>();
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
        if A::OWNS_ITS_CLASSES && record.pooled {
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
        // Such a pointer is valid, unless a record proves otherwise.
        let may_forward =
            is_foreign && (A::PROCESS_WIDE || !tracks_all) && self.inner.fallback().is_some();
        let from_records = state::ask_all(|state, book| {
            // What an owned pool forwards untracked, a debugging allocator behind it may have tracked.
            let is_proof = !may_forward || (A::PROCESS_WIDE && state.permanent);
            let known = book.find(address).filter(|_| is_proof);
            let known = known.map(|record| record.report(MisuseKind::WrongPool, layout));
            let inside = || book.forwarded_around(address).filter(|_| own(state) && is_foreign);
            // Anyone may have the address now, so this only names what is misuse anyway.
            let released = || {
                let alike = |record: &Record| layout.is_none_or(|l| l == record.layout.get());
                book.find_released(address)
                    .filter(|record| own(state) && tracks_all && !may_forward && alike(record))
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
            Ok(Place::Foreign) if may_forward => return None,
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

    fn count_if_failed<R>(&self, outcome: Option<R>) -> Option<R> {
        if outcome.is_none() {
            self.ledger.count_failure();
        }
        outcome
    }

    /// Serves a request that is not tracked.
    ///
    /// # Safety
    /// The size is not zero.
    #[cold]
    #[inline(never)]
    unsafe fn allocate_untracked(
        &self,
        layout: Layout,
        zeroing: Zeroing,
        via: Interface,
    ) -> Option<NonNull<[u8]>> {
        // SAFETY: passed on to the caller.
        let request = || unsafe { self.inner.allocate(layout, zeroing, via) };
        self.count_if_failed(self.insist(layout, request))
    }

    /// Has the pool reallocate a block's envelope, which needs no room for a second one. If the
    /// pool refuses, a block that still fits its envelope stays there.
    ///
    /// # Safety
    /// As for `RawAlloc::reallocate`.
    #[cold]
    unsafe fn resize_envelope(&self, claim: Claim, new: Layout) -> Option<NonNull<u8>> {
        let (envelope, state, origin) =
            (self.inner.envelope(new)?, self.state.get()?, self.origin());
        // Out of its book, no check reads the envelope while the pool has it.
        let withdraw = |book: &mut Book, record: Record, _: &Patterns| {
            record.aligns(new).then(|| book.remove(record)).map(|()| record)
        };
        let Ok(Found::Tracked(Some(record))) = self.with_record(claim, withdraw) else {
            return None;
        };
        let (start, old) = (record.unwrap_fences(), record.envelope);
        // SAFETY: the envelope came from the pool with that layout, and the record is ours alone.
        let payload = unsafe {
            let request = || self.inner.reallocate(start, old, envelope, INNER);
            if let Some(start) = self.insist(envelope, request).map(NonNull::cast) {
                self.count_live(record, -1);
                record.follow(start, envelope, self.owns(start.as_ptr()));
                self.count_live(record, 1);
            }
            if record.holds(new) {
                record.begin(new, claim.via, origin, &state.patterns);
                Some(record.payload)
            } else {
                record.set_fences(&state.patterns);
                None
            }
        };
        state.own_book().lock().insert(record);
        payload
    }
}

// SAFETY: a payload is an aligned part of an envelope that only its record owns, and the rest of the
// blocks are the pool's own.
unsafe impl<A: Inner> RawAlloc for Debugging<A> {
    #[inline(always)]
    unsafe fn allocate_fast(
        &self,
        layout: Layout,
        zeroing: Zeroing,
        via: Interface,
    ) -> Option<NonNull<[u8]>> {
        // SAFETY: passed on to the caller.
        let allocate = || unsafe { self.inner.allocate_fast(layout, zeroing, via) };
        if self.options.samples() { sampling::if_passed_over(allocate) } else { None }
    }

    #[inline(never)]
    unsafe fn allocate_slow(
        &self,
        layout: Layout,
        zeroing: Zeroing,
        via: Interface,
    ) -> Option<NonNull<[u8]>> {
        let samples = self.options.samples();
        let picked = !samples || sampling::pick(self.options.one_in);
        let start = if picked { self.allocate_tracked(layout, via) } else { None };
        // SAFETY: the size is not zero, and a tracked block is the caller's.
        unsafe {
            // A sample that finds no room for its fenceposts goes without.
            if start.is_none() && samples {
                return self.allocate_untracked(layout, zeroing, via);
            }
            let memory = NonNull::slice_from_raw_parts(self.count_if_failed(start)?, layout.size());
            zeroing.apply(memory, 0);
            Some(memory)
        }
    }

    /// A payload is never on a block boundary, so the pool's fast paths decline those.
    #[inline(always)]
    unsafe fn deallocate_fast(&self, ptr: *mut u8, layout: Layout) -> bool {
        // SAFETY: passed on to the caller.
        self.options.samples() && unsafe { self.inner.deallocate_fast(ptr, layout) }
    }

    #[inline(never)]
    unsafe fn deallocate_slow(&self, ptr: *mut u8, layout: Layout, via: Interface) {
        // SAFETY: passed on to the caller.
        unsafe {
            if let Ok(Found::Untracked) = self.free_tracked(Claim::new(ptr, layout, via)) {
                self.in_pool(|| self.inner.deallocate(ptr, layout, via));
            }
        }
    }

    #[inline(always)]
    unsafe fn reallocate_fast(
        &self,
        ptr: *mut u8,
        old: Layout,
        new: Layout,
        via: Interface,
    ) -> Option<NonNull<[u8]>> {
        // SAFETY: passed on to the caller.
        self.options.samples().then(|| unsafe { self.inner.reallocate_fast(ptr, old, new, via) })?
    }

    #[inline(never)]
    unsafe fn reallocate_slow(
        &self,
        ptr: *mut u8,
        old: Layout,
        new: Layout,
        via: Interface,
    ) -> Option<NonNull<[u8]>> {
        let (claim, origin) = (Claim::new(ptr, old, via), self.origin());
        let resize_in_place = |_: &mut Book, record: Record, patterns: &Patterns| {
            if !self.inner.envelope(new).is_some_and(|envelope| record.suits(new, envelope)) {
                return Err(record.pooled && old.size() < LARGE);
            }
            // SAFETY: the record is live, and suits the layout.
            unsafe { record.begin(new, via, origin, patterns) };
            Ok(record.payload)
        };
        // SAFETY: the pointer has passed the checks, and both blocks hold the smaller size.
        let relocate = || unsafe {
            let moved = self.allocate_tracked(new, via)?;
            ptr.copy_to_nonoverlapping(moved.as_ptr(), old.size().min(new.size()));
            self.deallocate_slow(ptr, old, via);
            Some(moved)
        };
        // SAFETY: the caller's promise, and the pointer has passed the checks.
        let resize = || unsafe { self.resize_envelope(claim, new) };
        let is_small_step = old.size().abs_diff(new.size()) < old.size() / 8;
        let start = match self.with_record(claim, resize_in_place).ok()? {
            Found::Tracked(Ok(start)) => Some(start),
            Found::Tracked(Err(is_small)) if is_small || !is_small_step => {
                relocate().or_else(resize)
            }
            Found::Tracked(Err(_)) => resize().or_else(relocate),
            Found::Untracked if self.options.samples() => {
                // SAFETY: as above.
                let request = || unsafe { self.inner.reallocate(ptr, old, new, via) };
                return self.count_if_failed(self.insist(new, request));
            }
            // A foreign block that cannot move can still shrink where it is.
            Found::Untracked => relocate().or_else(|| {
                let shrinks = new.size() <= old.size() && new.align() == old.align();
                let fallback = self.inner.fallback().filter(|_| shrinks)?;
                // SAFETY: a block that has no record and has passed the checks is the fallback's.
                NonNull::new(unsafe { fallback.realloc(ptr, old, new.size()) })
            }),
        };
        Some(NonNull::slice_from_raw_parts(self.count_if_failed(start)?, new.size()))
    }
}
