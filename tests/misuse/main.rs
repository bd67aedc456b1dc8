//! Heap misuse: the checks that are always on, the policies, and the debugging forms.

#[path = "../support/mod.rs"]
mod support;

#[cfg(feature = "backtrace")]
mod backtraces;
mod bad_frees;
mod damage;
mod forms;
mod last_line;
mod policies;
mod records;
#[cfg(all(target_os = "linux", target_env = "gnu", target_pointer_width = "64"))]
mod reused_addresses;
mod sampling;
