//! Layer 6, the process-wide heap behind `PoolAlloc`.

mod address_map;
mod central;
mod pages;
mod pool_alloc;
mod registry;
mod retention;
mod thread;

pub use pool_alloc::PoolAlloc;
