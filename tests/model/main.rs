//! Every allocator form against one shadow model.
//!
//! `PoolAlloc` is not the global allocator here, so that its statistics can be checked exactly.

#[path = "../support/mod.rs"]
mod support;

mod faults;
mod harness;
mod layouts;
mod reuse;
mod sequences;
