//! The examples of the profiling page, which need the dhat crate.

#[cfg(all(doctest, feature = "flamegraph"))]
#[doc = include_str!("../docs/profiling.md")]
struct Profiling;
