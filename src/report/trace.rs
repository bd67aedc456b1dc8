//! Call stacks, captured without allocating and resolved only when shown.

use core::cell::Cell;
use core::ffi::c_void;
use core::fmt;
use core::ptr;

/// In an unoptimised build, about half of these go to the allocator and the collection.
const DEPTH: usize = 32;

/// Runs `work` unless this thread is already inside the `backtrace` crate, which allocates and is
/// not re-entrant.
fn unless_nested<R>(work: impl FnOnce() -> R) -> Option<R> {
    std::thread_local! {
        static INSIDE: Cell<bool> = const { Cell::new(false) };
    }
    let outermost = INSIDE.try_with(|inside| !inside.replace(true)) == Ok(true);
    outermost.then(|| {
        let result = work();
        let _ = INSIDE.try_with(|inside| inside.set(false));
        result
    })
}

/// A call stack. `Display` resolves it to function names and lines, which allocates.
#[derive(Clone, Copy, Debug)]
pub struct Trace {
    /// Return addresses, innermost first, and then zeros.
    frames: [usize; DEPTH],
}

impl Trace {
    pub(crate) fn capture() -> Option<Self> {
        unless_nested(Self::walk)
    }

    #[inline(never)]
    fn walk() -> Self {
        let mut frames = [0; DEPTH];
        let mut vacant = frames.iter_mut();
        let record = |frame: &backtrace::Frame| {
            vacant.next().map(|slot| *slot = frame.ip().addr()).is_some()
        };
        // SAFETY: the unwinder is thread-safe on Unix. Skipping the crate's lock keeps a forked
        // child from inheriting it.
        #[cfg(unix)]
        unsafe {
            backtrace::trace_unsynchronized(record);
        }
        #[cfg(not(unix))]
        backtrace::trace(record);
        Self { frames }
    }
}

impl fmt::Display for Trace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut result = Ok(());
        for &address in self.frames.iter().take_while(|&&address| address != 0) {
            let mut resolved = false;
            let show = |symbol: &backtrace::Symbol| {
                if let Some(name) = symbol.name() {
                    resolved = true;
                    result = result.and_then(|()| write!(f, "\n    {name:#}"));
                }
                if let (Some(file), Some(line)) = (symbol.filename(), symbol.lineno()) {
                    result = result.and_then(|()| write!(f, " ({}:{line})", file.display()));
                }
            };
            unless_nested(|| {
                backtrace::resolve(ptr::without_provenance_mut::<c_void>(address), show)
            });
            if !resolved {
                result = result.and_then(|()| write!(f, "\n    {address:#x}"));
            }
        }
        result
    }
}
