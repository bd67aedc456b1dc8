//! Profiling: which call stacks hold the heap's memory, estimated from a random sample.
//!
//! Every allocated byte has the same small chance of being picked, and a block with a picked byte
//! is a *sample*. The heap reports each sample and its free to the `session`, whose `Recorder`
//! charges them to a call stack. A sample stands for as many blocks as the inverse of its chance,
//! which makes every sum unbiased.
//!
//! Recording keeps return addresses only, and never uses the global allocator. A `Profile` is a
//! copy of the sums. Its addresses get their names when it is written.

pub(crate) mod at_exit;
mod capped;
mod counts;
mod hash;
mod options;
mod output;
mod process;
mod recorder;
pub(crate) mod session;
mod snapshot;

pub use counts::{Amount, Measure};
pub use options::ProfileOptions;
pub use output::Profile;
