//! Reports: what allocators tell their users, about misuse and about memory.

mod findings;
mod ledger;
mod misuse;
mod policy;
mod stats;

pub use findings::Findings;
pub(crate) use ledger::Ledger;
pub use misuse::{Damage, MisuseKind, Report};
pub(crate) use misuse::{Fault, FirstFault};
pub use policy::OnMisuse;
#[cfg(feature = "profile")]
pub(crate) use stats::Size;
pub use stats::{ClassStats, Stats};
