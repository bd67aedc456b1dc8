//! A snapshot of what an allocator holds.

use core::fmt;

use crate::block::SizeClass;

/// The blocks of one size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ClassStats {
    /// The size of each block.
    pub block_size: usize,
    /// Blocks that are allocated.
    pub live_blocks: usize,
    /// Blocks that are set aside for this size but not allocated.
    pub free_blocks: usize,
}

/// What an allocator holds and has done. `Display` prints a table.
///
/// The figures are exact while no other thread is using the allocator. Otherwise they are read one
/// after another, and the live and free ones can be off by the blocks that moved meanwhile.
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// The size of all chunks, their headers included.
    pub reserved_bytes: usize,
    /// The part of `reserved_bytes` that `PoolAlloc` has never used or has given back to the
    /// operating system. Zero for owned pools.
    pub released_bytes: usize,
    /// The size of all live pooled blocks, each rounded up to its class.
    pub live_bytes: usize,
    /// The number of live pooled blocks.
    pub live_blocks: usize,
    /// The number of chunks.
    pub chunks: usize,
    /// Allocations and reallocations that the fallback has served.
    pub forwarded_requests: usize,
    /// The size of the fallback's live blocks. Freeing a foreign block lowers it too, down to zero.
    pub forwarded_bytes: usize,
    /// Requests that failed.
    pub failures: usize,
    /// Frees and reallocations that were rejected, and damage that was found along the way.
    pub rejected_frees: usize,
    pub(super) classes: [ClassStats; SizeClass::COUNT],
}

impl Stats {
    pub(super) const EMPTY: Self = Self {
        reserved_bytes: 0,
        released_bytes: 0,
        live_bytes: 0,
        live_blocks: 0,
        chunks: 0,
        forwarded_requests: 0,
        forwarded_bytes: 0,
        failures: 0,
        rejected_frees: 0,
        classes: [ClassStats { block_size: 0, live_blocks: 0, free_blocks: 0 }; SizeClass::COUNT],
    };

    /// The classes that have blocks, from the smallest up.
    pub fn classes(&self) -> impl Iterator<Item = ClassStats> {
        self.classes.iter().copied().take_while(|class| class.block_size > 0)
    }

    /// Adds a class that is larger than all before it.
    pub(crate) fn add_class(&mut self, block_size: usize, live_blocks: usize, capacity: usize) {
        let live_blocks = live_blocks.min(capacity);
        if capacity > 0
            && let Some(vacant) = self.classes.iter_mut().find(|class| class.block_size == 0)
        {
            *vacant = ClassStats { block_size, live_blocks, free_blocks: capacity - live_blocks };
            self.live_blocks += live_blocks;
            self.live_bytes = self.live_bytes.saturating_add(live_blocks * block_size);
        }
    }

    /// Counts one live block of `block_size` bytes as free.
    #[cfg(feature = "std")]
    pub(crate) fn count_as_free(&mut self, block_size: usize) {
        let matches = |class: &&mut ClassStats| class.block_size == block_size;
        if let Some(class) = self.classes.iter_mut().find(matches).filter(|c| c.live_blocks > 0) {
            class.live_blocks -= 1;
            class.free_blocks += 1;
            self.live_blocks -= 1;
            self.live_bytes = self.live_bytes.saturating_sub(block_size);
        }
    }

    fn totals(&self) -> [(&'static str, usize); 9] {
        [
            ("reserved bytes", self.reserved_bytes),
            ("released bytes", self.released_bytes),
            ("live bytes", self.live_bytes),
            ("live blocks", self.live_blocks),
            ("chunks", self.chunks),
            ("forwarded requests", self.forwarded_requests),
            ("forwarded bytes", self.forwarded_bytes),
            ("failures", self.failures),
            ("rejected frees", self.rejected_frees),
        ]
    }
}

impl fmt::Display for Stats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (label, value) in self.totals() {
            writeln!(f, "{label:<20}{value:>14}")?;
        }
        write!(f, "\n{:>10}{:>12}{:>12}", "block size", "live", "free")?;
        self.classes().try_for_each(|ClassStats { block_size, live_blocks, free_blocks }| {
            write!(f, "\n{block_size:>10}{live_blocks:>12}{free_blocks:>12}")
        })
    }
}

impl fmt::Debug for Stats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let classes = self.classes().map(|class| (class.block_size, class));
        f.debug_map().entries(self.totals()).entries(classes).finish()
    }
}
