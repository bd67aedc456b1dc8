//! The process-wide heap in the situations that allocators are known to get wrong.
//!
//! The tests count faults, calls, mappings and bytes, and never assert a speed. Each runs in a process
//! of its own, where the heap is not the global allocator, so every block in it is the test's. One
//! that the environment forbids says so on stderr, and passes.

#[path = "../support/mod.rs"]
mod support;

mod buffer;
#[cfg(target_os = "linux")]
mod sandbox;
mod watch;

mod checks;
#[cfg(unix)]
mod fork_handlers;
mod giving_back;
#[cfg(target_os = "linux")]
mod guest;
#[cfg(target_os = "linux")]
mod hardened;
mod large;
mod last_error;
mod limit;
mod limit_handler;
mod locks;
mod quiet;
mod refusals;
mod sleepers;
mod statistics;
#[cfg(target_os = "linux")]
mod untouched;

static HEAP: blockpool::PoolAlloc = blockpool::PoolAlloc::new();

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;
