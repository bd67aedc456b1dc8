//! The one way into the `backtrace` crate: walking the stack, and naming what was found.
//!
//! That crate, the system's unwinder and the dynamic loader have locks that a forked child would
//! inherit, so a fork waits until no thread is inside them.

use core::cell::Cell;
use core::ffi::c_void;
use core::ptr;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::string::String;
use std::thread::LocalKey;
use std::vec::Vec;

use crate::memory::os::with_local;
use crate::memory::{ForkLocks, hold_across_fork, is_forking, wait_for};

std::thread_local! {
    static UNOBSERVED: Cell<bool> = const { Cell::new(false) };
    static INSPECTING: Cell<bool> = const { Cell::new(false) };
}

/// Sets a flag of this thread while it lives.
struct Raised {
    flag: &'static LocalKey<Cell<bool>>,
    already: bool,
}

impl Raised {
    fn new(flag: &'static LocalKey<Cell<bool>>) -> Self {
        Self { flag, already: with_local(flag, |flag| flag.replace(true)).unwrap_or(true) }
    }
}

impl Drop for Raised {
    fn drop(&mut self) {
        with_local(self.flag, |flag| flag.set(self.already));
    }
}

/// Whether this thread's allocations are the program's, and not those of a report about it.
pub(crate) fn is_observed() -> bool {
    with_local(&UNOBSERVED, Cell::get) == Some(false)
}

/// Runs `work` without tracing or profiling what it allocates. It must not call the program's code.
#[inline(never)]
pub(crate) fn unobserved<R>(work: impl FnOnce() -> R) -> R {
    let _unobserved = Raised::new(&UNOBSERVED);
    work()
}

/// The number of `Pass`es, plus `FORKING`.
static GATE: AtomicUsize = AtomicUsize::new(0);
const FORKING: usize = 1 << (usize::BITS - 1);

/// Holds back forks while it lives.
struct Pass;

impl Pass {
    fn new() -> Option<Self> {
        hold_across_fork::<Unwinders>();
        let admit = |gate| (gate & FORKING == 0 || is_forking()).then_some(gate + 1);
        GATE.fetch_update(Acquire, Relaxed, admit).ok().map(|_| Self)
    }
}

impl Drop for Pass {
    fn drop(&mut self) {
        GATE.fetch_sub(1, Release);
    }
}

/// A fork takes these before the allocator's locks, since naming a frame allocates.
struct Unwinders;

impl ForkLocks for Unwinders {
    const BIT: u8 = 1;

    fn hold_all() {
        wait_for(|| (GATE.fetch_or(FORKING, Acquire) & FORKING == 0).then_some(()));
        wait_for(|| (GATE.load(Acquire) == FORKING).then_some(()));
    }

    unsafe fn release_all() {
        GATE.store(0, Release);
    }
}

/// Runs `work`, which takes the loader's or the `backtrace` crate's locks, between forks.
///
/// That crate is not re-entrant, so nested work, as for a report of misuse, is left undone.
#[inline(never)]
pub(crate) fn inspect_code<R: Default>(work: impl FnOnce() -> R) -> R {
    let inspecting = Raised::new(&INSPECTING);
    if inspecting.already {
        return R::default();
    }
    let _pass = wait_for(Pass::new);
    unobserved(work)
}

/// Fills `addresses` with the return addresses of the calling function's callers, innermost first,
/// and returns those that it found. It does not allocate.
///
/// During a fork it finds none. It cannot wait, because this thread may hold the loader's lock,
/// and the fork may be waiting for a thread that needs that.
#[inline(always)]
pub(crate) fn walk(addresses: &mut [usize]) -> &[usize] {
    walk_beyond(addresses, core::hint::black_box(&mut 0))
}

/// Leaves out its own frame and its caller's. The `backtrace` crate is not used, since on 32-bit
/// Windows it walks with dbghelp, whose lock is also held while names are looked up.
#[cfg(all(windows, not(miri)))]
#[inline(never)]
fn walk_beyond<'a>(addresses: &'a mut [usize], _local: &mut u8) -> &'a [usize] {
    use windows_sys::Win32::System::Diagnostics::Debug::RtlCaptureStackBackTrace;
    let (room, start) = (addresses.len() as u32, addresses.as_mut_ptr().cast());
    // SAFETY: there is room for so many addresses, and the hash may be null.
    let found = unsafe { RtlCaptureStackBackTrace(2, room, start, ptr::null_mut()) };
    addresses.get(..found.into()).unwrap_or_default()
}

/// Leaves out the frame that has `local`, and those inside it, with no need for their names.
#[cfg(any(not(windows), miri))]
#[inline(never)]
fn walk_beyond<'a>(addresses: &'a mut [usize], local: &mut u8) -> &'a [usize] {
    /// Further off, a stack pointer is unknown or the local is not on the stack.
    const NEAR: usize = 32 << 10;
    let Some(_pass) = Pass::new() else { return &[] };
    let (local, mut found) = (ptr::from_mut(local).addr(), 0);
    let note = |frame: &backtrace::Frame| {
        if found == 0 && local.wrapping_sub(frame.sp().addr()) < NEAR {
            return true;
        }
        let address = frame.ip().addr();
        let Some(slot) = addresses.get_mut(found).filter(|_| address != 0) else { return false };
        *slot = address;
        found += 1;
        true
    };
    // SAFETY: only Windows has an unwinder that is not thread-safe. The crate's lock would make every
    // sample wait for any thread that is reading debug information.
    crate::memory::os::keeping_last_error(|| unsafe { backtrace::trace_unsynchronized(note) });
    addresses.get(..found).unwrap_or_default()
}

/// A function that was running at a return address, and the line that it had reached.
#[derive(Default)]
pub(crate) struct Symbol {
    pub(crate) function: Option<String>,
    pub(crate) file: Option<String>,
    pub(crate) line: Option<u32>,
}

/// The functions at a return address, innermost first: all but the last were inlined.
pub(crate) fn resolve(address: usize) -> Vec<Symbol> {
    inspect_code(|| {
        let mut symbols = Vec::new();
        backtrace::resolve(ptr::without_provenance_mut::<c_void>(address), |symbol| {
            symbols.push(Symbol {
                function: symbol.name().map(|name| std::format!("{name:#}")),
                file: symbol.filename().map(|file| file.to_string_lossy().into_owned()),
                line: symbol.lineno(),
            });
        });
        symbols
    })
}
