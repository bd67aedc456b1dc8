//! What is known about one block, and the checks on its memory.

use core::alloc::{GlobalAlloc, Layout};
use core::cell::Cell;
use core::mem::MaybeUninit;
use core::ops::Deref;
use core::ptr::NonNull;

use super::pattern::Pattern;
use crate::block::{CACHE_LINE, annotate, prefetch};
use crate::memory::os::SystemAllocator;
use crate::report::{Damage, Fault, MisuseKind, Report};
use crate::route::Interface;
#[cfg(feature = "backtrace")]
use crate::sample::Trace;

/// The least size of a fencepost. The rear one also covers the envelope's slack, up to a point.
pub(super) const FENCE_BYTES: usize = 16;
const LONGEST_REAR_FENCE: usize = 256;

/// The front fencepost keeps the payload aligned. It is there even when it has no pattern, so that
/// a payload never passes for a plain block.
#[inline]
pub(super) const fn front_bytes(align: usize) -> usize {
    if align < FENCE_BYTES { FENCE_BYTES } else { align }
}

/// The least envelope for a layout.
#[inline]
pub(super) const fn fenced(layout: Layout) -> Option<Layout> {
    let size = layout.size().saturating_add(front_bytes(layout.align()) + FENCE_BYTES);
    if let Ok(envelope) = Layout::from_size_align(size, layout.align()) {
        Some(envelope)
    } else {
        None
    }
}

/// The layout that `fenced` made this envelope for.
#[inline]
pub(super) fn unfenced(envelope: Layout) -> Layout {
    let size = envelope.size() - front_bytes(envelope.align()) - FENCE_BYTES;
    Layout::from_size_align(size, envelope.align()).unwrap_or(envelope)
}

/// Starts loading the beginning and the end of a range, for checks that would wait for each line.
#[inline]
pub(super) fn prefetch_range(start: *const u8, len: usize) {
    (0..len.min(16 * CACHE_LINE))
        .step_by(CACHE_LINE)
        .for_each(|at| prefetch(start.wrapping_add(at)));
    prefetch(start.wrapping_add(len).wrapping_sub(1));
}

pub(super) struct Patterns {
    pub(super) fencepost: Pattern,
    pub(super) splat: Pattern,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Status {
    Live,
    /// Splatted, and waiting in one of the book's queues.
    Held,
    /// The memory has gone back to the pool. The record remains to name a late double free.
    Released,
}

/// Where an operation was called from, if that is recorded.
#[cfg(feature = "backtrace")]
pub(super) type Origin = Option<Trace>;
#[cfg(not(feature = "backtrace"))]
pub(super) type Origin = Option<core::convert::Infallible>;

/// Invariant: unless it is `Released`, the record owns `envelope` bytes from `start`, one front
/// fencepost before `payload`, but for the `layout` bytes that a live block's user has. Its
/// fenceposts hold their pattern, and so does the payload of a `Held` block, barring misuse. The
/// cells and that memory belong to whoever holds the record's book.
pub(super) struct Fields {
    /// To a leak checker, only a pointer to its start keeps an envelope in use.
    start: NonNull<u8>,
    pub(super) payload: NonNull<u8>,
    pub(super) envelope: Layout,
    pub(super) layout: Cell<Layout>,
    pub(super) next_in_bucket: Cell<Option<Record>>,
    pub(super) next_in_queue: Cell<Option<Record>>,
    pub(super) via: Cell<Interface>,
    pub(super) status: Cell<Status>,
    /// Whether the envelope is a pooled block and not the fallback's.
    pub(super) pooled: bool,
    pub(super) allocated_at: Cell<Origin>,
    pub(super) freed_at: Cell<Origin>,
}

/// A handle to a record, which is in the system allocator's memory, away from stray writes.
///
/// Invariant: the pointer is valid until `destroy`, after which no handle is used.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Record(NonNull<Fields>);

impl Deref for Record {
    type Target = Fields;

    #[inline]
    fn deref(&self) -> &Fields {
        // SAFETY: the struct's invariant.
        unsafe { self.0.as_ref() }
    }
}

/// Moves a value into the system allocator's memory. `T` is not zero-sized.
pub(super) fn place_in_system<T>(value: T) -> Option<NonNull<T>> {
    const { assert!(size_of::<T>() > 0) };
    // SAFETY: the size is not zero, and the memory fits a `T`.
    unsafe {
        let place = NonNull::new(SystemAllocator.alloc(Layout::new::<T>()))?.cast();
        place.write(value);
        Some(place)
    }
}

/// # Safety
/// The value came from `place_in_system`, and is not used again.
pub(super) unsafe fn drop_from_system<T>(place: NonNull<T>) {
    // SAFETY: passed on to the caller.
    unsafe {
        place.drop_in_place();
        SystemAllocator.dealloc(place.cast().as_ptr(), Layout::new::<T>());
    }
}

impl Record {
    /// A record that `begin` has yet to make live.
    ///
    /// # Safety
    /// The caller gives up `envelope` bytes at `start`, which are at least `fenced(layout)`.
    pub(super) unsafe fn new(
        start: NonNull<u8>,
        envelope: Layout,
        layout: Layout,
        pooled: bool,
    ) -> Option<Self> {
        place_in_system(Fields {
            start,
            // SAFETY: the front fencepost is inside the envelope.
            payload: unsafe { start.add(front_bytes(layout.align())) },
            envelope,
            layout: Cell::new(layout),
            next_in_bucket: Cell::new(None),
            next_in_queue: Cell::new(None),
            via: Cell::new(Interface::GlobalAlloc),
            status: Cell::new(Status::Held),
            pooled,
            allocated_at: Cell::new(None),
            freed_at: Cell::new(None),
        })
        .map(Self)
    }

    /// # Safety
    /// No handle to the record is used again.
    pub(super) unsafe fn destroy(self) {
        // SAFETY: passed on to the caller.
        unsafe { drop_from_system(self.0) };
    }

    #[inline]
    pub(super) fn address(self) -> usize {
        self.payload.addr().get()
    }

    /// Starts loading the record that follows this one in its queue.
    #[inline]
    pub(super) fn prefetch_successor(self) {
        if let Some(next) = self.next_in_queue.get() {
            prefetch_range(next.0.as_ptr().cast(), size_of::<Fields>());
        }
    }

    #[inline]
    pub(super) fn prefetch_envelope(self) {
        prefetch_range(self.start.as_ptr(), self.envelope.size());
    }

    #[inline]
    fn front(self) -> usize {
        front_bytes(self.layout.get().align())
    }

    /// The envelope, as the pool expects it back.
    pub(super) fn unwrap_envelope(self) -> *mut u8 {
        annotate::expose(self.start, self.envelope.size());
        self.start.as_ptr()
    }

    /// `unwrap_envelope` for a live block, whose payload keeps its contents.
    pub(super) fn unwrap_fences(self) -> *mut u8 {
        for (offset, len) in self.fences() {
            // SAFETY: the fenceposts are inside the envelope.
            annotate::expose(unsafe { self.payload.offset(offset) }, len);
        }
        self.start.as_ptr()
    }

    /// Follows the envelope, which the pool has resized and may have moved.
    ///
    /// # Safety
    /// The record is in no book, and the caller has its only handle. The caller gives up `envelope`
    /// bytes at `start`, and next calls `begin`.
    pub(super) unsafe fn follow(self, start: NonNull<u8>, envelope: Layout, pooled: bool) {
        let front = self.front();
        // SAFETY: nothing else refers to the fields, and the front fencepost is inside the envelope.
        unsafe {
            let fields = &mut *self.0.as_ptr();
            (fields.start, fields.payload) = (start, start.add(front));
            (fields.envelope, fields.pooled) = (envelope, pooled);
        }
    }

    pub(super) fn covers(self, address: usize) -> bool {
        self.status.get() != Status::Released
            && address.wrapping_sub(self.start.addr().get()) < self.envelope.size()
    }

    /// Whether a block of `layout`, which needs `envelope`, can take this one's place.
    #[inline]
    pub(super) fn suits(self, layout: Layout, envelope: Layout) -> bool {
        self.envelope == envelope && self.aligns(layout)
    }

    /// Whether a payload of `layout` belongs at the same place in an envelope as this one's.
    #[inline]
    pub(super) fn aligns(self, layout: Layout) -> bool {
        self.front() == front_bytes(layout.align())
    }

    /// Whether the envelope can hold a block of `layout`, however loosely.
    pub(super) fn holds(self, layout: Layout) -> bool {
        self.aligns(layout)
            && layout.align() <= self.envelope.align()
            && fenced(layout).is_some_and(|least| least.size() <= self.envelope.size())
    }

    /// The fenceposts, as offsets from the payload and lengths.
    #[inline]
    fn fences(self) -> [(isize, usize); 2] {
        let size = self.layout.get().size();
        let rear = (self.envelope.size() - self.front() - size).min(LONGEST_REAR_FENCE);
        [(-(self.front() as isize), self.front()), (size as isize, rear)]
    }

    /// Lends out a part of the envelope, and leaves it hidden from memory checkers.
    ///
    /// # Safety
    /// The record owns that part.
    #[inline]
    unsafe fn with_part<R>(
        self,
        (offset, len): (isize, usize),
        access: impl FnOnce(&mut [MaybeUninit<u8>]) -> R,
    ) -> R {
        // SAFETY: passed on to the caller.
        unsafe {
            let start = self.payload.offset(offset);
            let mut part = NonNull::slice_from_raw_parts(start.cast(), len);
            annotate::with_access(start, len, || access(part.as_mut()))
        }
    }

    /// Makes the block live with this layout, and sets its fenceposts.
    ///
    /// # Safety
    /// The record is not `Released`, and `holds` the layout.
    #[inline]
    pub(super) unsafe fn begin(self, layout: Layout, via: Interface, at: Origin, with: &Patterns) {
        let old_size = self.layout.replace(layout).size();
        let kept = if self.status.get() == Status::Live { old_size.min(layout.size()) } else { 0 };
        // SAFETY: that is at most the end of the payload.
        annotate::expose(unsafe { self.payload.add(kept) }, layout.size() - kept);
        self.via.set(via);
        self.status.set(Status::Live);
        self.allocated_at.set(at);
        self.freed_at.set(None);
        self.set_fences(with);
    }

    #[inline]
    pub(super) fn set_fences(self, patterns: &Patterns) {
        if self.status.get() != Status::Released {
            for fence in self.fences() {
                // SAFETY: the record owns its fenceposts.
                unsafe { self.with_part(fence, |bytes| patterns.fencepost.fill(bytes)) };
            }
        }
    }

    /// # Safety
    /// The block is live, and its user gives it up.
    #[inline]
    pub(super) unsafe fn end(self, at: Origin, patterns: &Patterns) {
        self.status.set(Status::Held);
        self.freed_at.set(at);
        // SAFETY: the payload is the record's now.
        unsafe {
            self.with_part((0, self.layout.get().size()), |bytes| patterns.splat.fill(bytes))
        };
    }

    /// Checks the memory that the record owns. It never reads a live payload.
    #[inline]
    pub(super) fn damage(self, patterns: &Patterns) -> Option<(MisuseKind, Damage)> {
        // SAFETY: each arm below passes only what the record owns and has filled.
        let check = |with: &Pattern, part| unsafe {
            self.with_part(part, |bytes| with.damage(bytes, part.0))
        };
        let [front, rear] = self.fences();
        let fence = |part| check(&patterns.fencepost, part);
        match self.status.get() {
            Status::Live => (fence(rear).map(|damage| (MisuseKind::Overrun, damage)))
                .or_else(|| fence(front).map(|damage| (MisuseKind::Underrun, damage))),
            Status::Held => {
                // The payload goes last: AddressSanitizer's look at a fencepost uncovers its end.
                let beside = fence(front).or_else(|| fence(rear));
                let inside = check(&patterns.splat, (0, self.layout.get().size()));
                inside.or(beside).map(|damage| (MisuseKind::WriteAfterFree, damage))
            }
            Status::Released => None,
        }
    }

    #[inline]
    pub(super) fn damage_report(
        self,
        given: Option<Layout>,
        patterns: &Patterns,
    ) -> Option<Report> {
        let (kind, damage) = self.damage(patterns)?;
        Some(Report { damage: Some(damage), ..self.report(kind, given) })
    }

    #[cold]
    pub(super) fn report(self, kind: MisuseKind, given: Option<Layout>) -> Report {
        Report {
            expected: Some(self.layout.get()),
            #[cfg(feature = "backtrace")]
            allocated_at: self.allocated_at.get(),
            #[cfg(feature = "backtrace")]
            freed_at: self.freed_at.get(),
            ..Fault::new(kind, self.address()).report(given)
        }
    }
}
