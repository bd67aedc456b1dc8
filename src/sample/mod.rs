//! Samples: the random draw and the call stack, which the profiler and the debugging forms share.

mod odds;
#[cfg(feature = "backtrace")]
mod trace;
#[cfg(any(feature = "backtrace", feature = "profile"))]
pub(crate) mod unwind;

pub(crate) use odds::Odds;
#[cfg(feature = "backtrace")]
pub use trace::Trace;
