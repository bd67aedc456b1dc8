//! What happens to a report.

use core::ptr;
use core::sync::atomic::{AtomicPtr, Ordering};

use super::misuse::{MisuseKind, Report};

/// What an allocator does about misuse, besides rejecting it and counting it in its statistics.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum OnMisuse {
    /// Nothing more. The default of the plain allocators.
    Count,
    /// Print the report to stderr and carry on.
    #[cfg(feature = "std")]
    Log,
    /// Print the report to stderr and abort. The default of the debugging allocators.
    ///
    /// Without `std`, the report goes to the panic handler. A leak is printed but never aborts.
    Abort,
    /// Call this function. No lock is held, so it may allocate. If it panics, the process aborts.
    Call(fn(&Report)),
}

impl OnMisuse {
    const fn handler(self) -> *mut () {
        let handler: fn(&Report) = match self {
            Self::Count => return ptr::null_mut(),
            #[cfg(feature = "std")]
            Self::Log => log,
            Self::Abort => abort,
            Self::Call(handler) => handler,
        };
        handler as *mut ()
    }
}

/// An `OnMisuse` in one atomic word.
///
/// Invariant: the word is null or a `fn(&Report)`.
pub(super) struct Policy(AtomicPtr<()>);

impl Policy {
    pub(super) const fn new(action: OnMisuse) -> Self {
        Self(AtomicPtr::new(action.handler()))
    }

    pub(super) fn set(&self, action: OnMisuse) {
        self.0.store(action.handler(), Ordering::Release);
    }

    #[inline]
    pub(super) fn get(&self) -> Action {
        // SAFETY: the struct's invariant, and null is `None`.
        unsafe { core::mem::transmute::<*mut (), Action>(self.0.load(Ordering::Acquire)) }
    }
}

#[derive(Clone, Copy)]
#[repr(transparent)]
pub(super) struct Action(Option<fn(&Report)>);

impl Action {
    /// Being `extern "C"` turns a panic in the handler into an abort.
    pub(super) extern "C" fn apply(&self, report: &Report) {
        self.0.inspect(|handler| handler(report));
    }
}

#[cfg(feature = "std")]
fn log(report: &Report) {
    use core::fmt::{self, Write};

    struct Stderr;

    impl Write for Stderr {
        fn write_str(&mut self, text: &str) -> fmt::Result {
            crate::memory::os::write_stderr(text.as_bytes());
            Ok(())
        }
    }

    let _ = writeln!(Stderr, "blockpool: {report}");
}

#[cfg(feature = "std")]
fn abort(report: &Report) {
    log(report);
    if report.kind != MisuseKind::Leak {
        std::process::abort();
    }
}

#[cfg(not(feature = "std"))]
fn abort(report: &Report) {
    assert!(report.kind == MisuseKind::Leak, "blockpool: {report}");
}
