//! What a check returns.

use core::fmt;
use core::ops::Deref;

#[cfg(feature = "std")]
use allocator_api2::{alloc::System, vec::Vec};

use super::misuse::{Fault, MisuseKind, Report};
use super::stats::Stats;

/// The findings of one check, as a slice of [`Report`]s.
///
/// They are kept in the system allocator's memory, so that a check does not disturb the heap that
/// it checks.
#[derive(Clone)]
pub struct Findings {
    #[cfg(feature = "std")]
    reports: Vec<Report, System>,
    #[cfg(not(feature = "std"))]
    reports: [Report; 1],
}

impl Findings {
    /// The leak check of a plain pool, which knows that blocks are live but not where they are.
    pub(crate) fn unless_empty(stats: &Stats) -> Result<(), Self> {
        if stats.live_blocks == 0 && stats.forwarded_bytes == 0 {
            return Ok(());
        }
        let reports = [Fault::new(MisuseKind::Leak, 0).report(None)];
        #[cfg(feature = "std")]
        let reports = allocator_api2::SliceExt::to_vec_in2(&reports[..], System);
        Err(Self { reports })
    }

    /// Collects what `search` finds, in order of address. It is run again if more turns up than
    /// there is room for, so that nothing is allocated while it holds a lock.
    #[cfg(feature = "std")]
    pub(crate) fn gather(search: impl Fn(&mut dyn FnMut(Report))) -> Result<(), Self> {
        let mut reports = Vec::new_in(System);
        loop {
            let mut found = 0;
            search(&mut |report| {
                found += 1;
                _ = reports.push_within_capacity(report);
            });
            if found == reports.len() {
                reports.sort_unstable_by_key(|report| report.address);
                return if found == 0 { Ok(()) } else { Err(Self { reports }) };
            }
            reports = Vec::with_capacity_in(found + found / 4 + 8, System);
        }
    }
}

impl Deref for Findings {
    type Target = [Report];

    fn deref(&self) -> &[Report] {
        &self.reports
    }
}

impl fmt::Debug for Findings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Findings").field("reports", &&**self).finish()
    }
}

impl fmt::Display for Findings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.iter().try_for_each(|report| writeln!(f, "{report}"))
    }
}

impl core::error::Error for Findings {}
