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
mod sampling;
