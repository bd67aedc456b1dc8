//! `Profile`, and the formats that it is written in.

mod dhat;
#[cfg(feature = "flamegraph")]
mod flame_graph;
mod mappings;
mod named;
mod origin;
mod pprof;
mod table;

use core::fmt;
use std::io::{self, Write};

use self::named::Named;
use super::counts::{Amount, Measure};
use super::snapshot::Snapshot;
use crate::sample::unwind::unobserved;

/// The heap's use by call stack at one moment, from
/// [`PoolAlloc::profile`](crate::PoolAlloc::profile).
///
/// `Display` shows a table of the ten largest stacks, and `{:.30}` shows thirty.
///
/// Showing or writing a profile reads the program's debug information, which can take seconds in a
/// large program. Other threads go on allocating meanwhile. Neither a profile nor the work of
/// writing it is counted in later profiles.
pub struct Profile {
    snapshot: Snapshot,
    measure: Measure,
}

impl Profile {
    pub(super) fn new(snapshot: Snapshot) -> Self {
        Self { snapshot, measure: Measure::Live }
    }

    /// The sum over all call stacks.
    pub fn total(&self, measure: Measure) -> Amount {
        self.snapshot.total().get(measure)
    }

    /// How many samples are missing from the live and at-peak figures, because the profiler had
    /// reached its [`memory_limit`](crate::ProfileOptions::memory_limit).
    pub fn dropped_samples(&self) -> u64 {
        self.snapshot.dropped_samples
    }

    /// This profile less an earlier one, stack by stack: what grew, and what shrank.
    ///
    /// dhat's format and flame graphs have no negative figures, so they show only what grew.
    #[must_use]
    pub fn since(&self, earlier: &Self) -> Self {
        Self { snapshot: unobserved(|| self.snapshot.minus(&earlier.snapshot)), ..*self }
    }

    /// Chooses the bytes that order the table, that a flame graph draws, and that pprof shows
    /// first. The default is [`Measure::Live`].
    #[must_use]
    pub fn ranked_by(self, measure: Measure) -> Self {
        Self { measure, ..self }
    }

    /// Writes the profile as an uncompressed protocol buffer, for `go tool pprof` and other readers
    /// of that format.
    ///
    /// # Errors
    /// Those of the writer.
    pub fn write_pprof(&self, writer: impl Write) -> io::Result<()> {
        write(writer, &self.render(pprof::encode))
    }

    /// Writes the profile as JSON, for dhat's viewer `dh_view.html`.
    ///
    /// # Errors
    /// Those of the writer.
    pub fn write_dhat(&self, writer: impl Write) -> io::Result<()> {
        write(writer, self.render(dhat::encode).as_bytes())
    }

    /// Writes the profile as an SVG flame graph, which a browser can zoom and search.
    ///
    /// # Errors
    /// Those of the writer.
    #[cfg(feature = "flamegraph")]
    pub fn write_flame_graph(&self, writer: impl Write) -> io::Result<()> {
        write(writer, &self.render(flame_graph::draw)?)
    }

    /// The whole output is made first, so that the program's writer runs like any other code of
    /// the program: under no lock, and with its allocations counted.
    fn render<R>(&self, format: impl FnOnce(&Named) -> R) -> R {
        unobserved(|| format(&Named::new(&self.snapshot, self.measure)))
    }
}

fn write(mut writer: impl Write, bytes: &[u8]) -> io::Result<()> {
    writer.write_all(bytes)?;
    writer.flush()
}

impl fmt::Display for Profile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rows = f.precision().unwrap_or(10);
        f.write_str(&self.render(|named| table::lay_out(named, rows)))
    }
}

impl fmt::Debug for Profile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Profile")
            .field("live", &self.total(Measure::Live))
            .field("allocated", &self.total(Measure::Allocated))
            .field("at_peak", &self.total(Measure::AtPeak))
            .finish_non_exhaustive()
    }
}
