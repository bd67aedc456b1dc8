//! The process-wide heap through the lives of threads and processes.
//!
//! The heap is not this crate's global allocator, and each test runs in a process of its own. So a
//! test starts with an unused heap, and every block in it is the test's.

#[path = "../support/mod.rs"]
mod support;

mod block;
#[cfg(unix)]
mod fork;
#[cfg(target_os = "linux")]
mod linux;
mod memory;
#[cfg(all(target_os = "linux", not(target_feature = "crt-static")))]
mod plugin;
mod probe;
mod thread_exit;
mod threads;

static HEAP: blockpool::PoolAlloc = blockpool::PoolAlloc::new();

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;
