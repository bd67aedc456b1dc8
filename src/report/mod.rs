//! Layer 3, reports: what allocators tell their users, about misuse and about memory.

mod findings;
mod ledger;
mod misuse;
#[cfg(feature = "std")]
mod odds;
mod policy;
#[cfg(feature = "std")]
mod report_list;
mod stats;
#[cfg(feature = "backtrace")]
mod trace;
#[cfg(any(feature = "backtrace", feature = "profile"))]
pub(crate) mod unwind;

pub use findings::Findings;
pub(crate) use ledger::Ledger;
pub use misuse::{Damage, MisuseKind, Report};
pub(crate) use misuse::{Fault, FirstFault};
#[cfg(feature = "std")]
pub(crate) use odds::Odds;
pub use policy::OnMisuse;
#[cfg(feature = "profile")]
pub(crate) use stats::Size;
pub use stats::{ClassStats, Stats};
#[cfg(feature = "backtrace")]
pub use trace::Trace;
