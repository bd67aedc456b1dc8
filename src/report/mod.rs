//! Layer 3, reports: what allocators tell their users, about misuse and about memory.

mod ledger;
mod misuse;
mod policy;
mod stats;
#[cfg(feature = "backtrace")]
mod trace;

pub(crate) use ledger::Ledger;
pub use misuse::{Damage, Findings, MisuseKind, Report};
pub(crate) use misuse::{Fault, FirstFault};
pub use policy::OnMisuse;
pub use stats::{ClassStats, Stats};
#[cfg(feature = "backtrace")]
pub use trace::Trace;
