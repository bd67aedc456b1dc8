//! A list of reports in the system allocator's memory.

use core::alloc::{GlobalAlloc, Layout};
use core::ops::{Deref, DerefMut};
use core::ptr::NonNull;
use core::slice;

use super::misuse::Report;
use crate::memory::os::SystemAllocator;

/// Invariant: unless `room` is empty, it owns memory of that layout from the system allocator. The
/// first `len` reports in it are initialised.
pub(super) struct ReportList {
    start: NonNull<Report>,
    room: Layout,
    len: usize,
}

// SAFETY: it stands for a vector of reports, which are `Send` and `Sync`.
unsafe impl Send for ReportList {}
// SAFETY: as above.
unsafe impl Sync for ReportList {}

impl ReportList {
    pub(super) fn with_capacity(capacity: usize) -> Self {
        let room = Layout::array::<Report>(capacity).expect("too many findings");
        let start = match room.size() {
            0 => NonNull::dangling(),
            // SAFETY: the size is not zero.
            _ => NonNull::new(unsafe { SystemAllocator.alloc(room) }.cast())
                .unwrap_or_else(|| std::alloc::handle_alloc_error(room)),
        };
        Self { start, room, len: 0 }
    }

    pub(super) fn push_if_room(&mut self, report: Report) {
        if self.len < self.room.size() / size_of::<Report>() {
            // SAFETY: there is room.
            unsafe { self.start.add(self.len).write(report) };
            self.len += 1;
        }
    }
}

impl From<&[Report]> for ReportList {
    fn from(source: &[Report]) -> Self {
        let mut reports = Self::with_capacity(source.len());
        source.iter().for_each(|&report| reports.push_if_room(report));
        reports
    }
}

impl Clone for ReportList {
    fn clone(&self) -> Self {
        Self::from(&**self)
    }
}

impl Deref for ReportList {
    type Target = [Report];

    fn deref(&self) -> &[Report] {
        // SAFETY: the struct's invariant.
        unsafe { slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }
}

impl DerefMut for ReportList {
    fn deref_mut(&mut self) -> &mut [Report] {
        // SAFETY: the struct's invariant.
        unsafe { slice::from_raw_parts_mut(self.start.as_ptr(), self.len) }
    }
}

impl Drop for ReportList {
    fn drop(&mut self) {
        if self.room.size() > 0 {
            // SAFETY: the struct's invariant.
            unsafe { SystemAllocator.dealloc(self.start.cast().as_ptr(), self.room) };
        }
    }
}
