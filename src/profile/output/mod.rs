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
use crate::memory::beyond_limit;
use crate::sample::unwind::unobserved;

/// The heap's use by call stack at one moment, from
/// [`PoolAlloc::profile`](crate::PoolAlloc::profile).
///
/// `Display` shows a table of the ten largest stacks, and `{:.30}` shows thirty.
///
/// Showing or writing a profile reads the program's debug information, which can take seconds in a
/// large program. Other threads go on allocating meanwhile. Neither a profile nor the work of
/// writing it is counted in later profiles, and neither needs room under the heap's
/// [limit](crate::PoolAlloc::set_limit).
pub struct Profile {
    snapshot: Snapshot,
    measure: Measure,
    has_names: bool,
}

impl Profile {
    pub(super) fn new(snapshot: Snapshot) -> Self {
        Self { snapshot, measure: Measure::Live, has_names: true }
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
        let snapshot = beyond_limit(|| unobserved(|| self.snapshot.minus(&earlier.snapshot)));
        Self { snapshot, ..*self }
    }

    /// Chooses the bytes that order the table, that a flame graph draws, and that pprof shows
    /// first. The default is [`Measure::Live`].
    #[must_use]
    pub fn ranked_by(mut self, measure: Measure) -> Self {
        self.measure = measure;
        self
    }

    /// Leaves addresses unnamed, so that writing reads no debug information and is cheap enough to
    /// do every few seconds. On Linux, `pprof program heap.pb` names them later.
    #[must_use]
    pub fn without_names(mut self) -> Self {
        self.has_names = false;
        self
    }

    /// Writes the profile as an uncompressed protocol buffer, for `go tool pprof` and other readers
    /// of that format.
    ///
    /// # Errors
    /// Those of the writer.
    pub fn write_pprof(&self, writer: impl Write) -> io::Result<()> {
        self.render(pprof::encode, |bytes| write(writer, &bytes))
    }

    /// Writes the profile as JSON, for dhat's viewer `dh_view.html`.
    ///
    /// # Errors
    /// Those of the writer.
    pub fn write_dhat(&self, writer: impl Write) -> io::Result<()> {
        self.render(dhat::encode, |json| write(writer, json.as_bytes()))
    }

    /// Writes the profile as an SVG flame graph, which a browser can zoom and search.
    ///
    /// # Errors
    /// Those of the writer.
    #[cfg(feature = "flamegraph")]
    pub fn write_flame_graph(&self, writer: impl Write) -> io::Result<()> {
        self.render(flame_graph::draw, |svg| write(writer, &svg?))
    }

    /// The whole output is made first, so that the program's writer runs like any other code of
    /// the program: under no lock, and with its allocations counted. Only the limit is waived.
    fn render<T, R>(&self, format: impl FnOnce(&Named) -> T, deliver: impl FnOnce(T) -> R) -> R {
        let named = || Named::new(&self.snapshot, self.measure, self.has_names);
        beyond_limit(|| deliver(unobserved(|| format(&named()))))
    }
}

impl Drop for Profile {
    /// Memory that was not charged to the limit must not be refunded to it.
    fn drop(&mut self) {
        beyond_limit(|| self.snapshot = Snapshot::default());
    }
}

fn write(mut writer: impl Write, bytes: &[u8]) -> io::Result<()> {
    writer.write_all(bytes)?;
    writer.flush()
}

impl fmt::Display for Profile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rows = f.precision().unwrap_or(10);
        self.render(|named| table::lay_out(named, rows), |table| f.write_str(&table))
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
