//! Layer 8, adapters: `GlobalAlloc` and each `Allocator` trait, over `RawAlloc`.

#[cfg(any(
    feature = "allocator-api2-02",
    feature = "allocator-api2-03",
    feature = "allocator-api2-04",
    feature = "nightly"
))]
mod allocator;
mod global_alloc;
