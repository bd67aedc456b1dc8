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
/// Each byte of `reserved_bytes` is in exactly one of `live_bytes`, `cached_bytes`,
/// `free_in_spans_bytes`, `vacant_bytes`, `metadata_bytes` and `released_bytes`.
///
/// The figures are exact while no other thread is using the allocator. Otherwise they are read one
/// after another, and can be off by the memory that moved meanwhile.
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// The size of all chunks, their headers included.
    pub reserved_bytes: usize,
    /// The part of `reserved_bytes` that `PoolAlloc` has never used or has given back to the
    /// operating system. Zero for owned pools.
    pub released_bytes: usize,
    /// The size of all live pooled blocks, each rounded up to its class or to whole slices.
    pub live_bytes: usize,
    /// Free blocks in caches, and in a debugging form's quarantine.
    pub cached_bytes: usize,
    /// Memory that is set aside for one size and holds no live or cached block, and the room that
    /// large blocks have to grow.
    pub free_in_spans_bytes: usize,
    /// Memory that any size can use next, and that has not been given back yet.
    pub vacant_bytes: usize,
    /// The chunks' headers, with the bit for each block.
    pub metadata_bytes: usize,
    /// The most that [`held_bytes`](Self::held_bytes) has been. Only `PoolAlloc` keeps track; for an
    /// owned pool it is the present figure.
    pub peak_held_bytes: usize,
    /// The most that [`held_bytes`](Self::held_bytes) may be, if the allocator has a limit in bytes.
    pub limit_bytes: Option<usize>,
    /// The part of `live_bytes` that is in large blocks, which are in no class.
    pub large_bytes: usize,
    /// The number of those blocks.
    pub large_blocks: usize,
    /// The number of live pooled blocks.
    pub live_blocks: usize,
    /// The number of chunks.
    pub chunks: usize,
    /// Allocations and reallocations that the fallback has served.
    pub forwarded_requests: usize,
    /// The size of the fallback's live blocks. In `PoolAlloc`, freeing a foreign block lowers it
    /// too, down to zero.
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
        cached_bytes: 0,
        free_in_spans_bytes: 0,
        vacant_bytes: 0,
        metadata_bytes: 0,
        peak_held_bytes: 0,
        limit_bytes: None,
        large_bytes: 0,
        large_blocks: 0,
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

    /// The memory that the allocator answers for: what is reserved and not released, and what is
    /// forwarded. Pages that the program has never touched count here, but not in its RSS.
    pub fn held_bytes(&self) -> usize {
        self.reserved_bytes.saturating_sub(self.released_bytes).saturating_add(self.forwarded_bytes)
    }

    pub(crate) fn add_class(&mut self, block_size: usize, live_blocks: usize, capacity: usize) {
        let live_blocks = live_blocks.min(capacity);
        if capacity > 0 {
            let place = self.classes().take_while(|class| class.block_size < block_size).count();
            let mut moved =
                ClassStats { block_size, live_blocks, free_blocks: capacity - live_blocks };
            self.classes
                .iter_mut()
                .skip(place)
                .for_each(|class| core::mem::swap(class, &mut moved));
            self.live_blocks += live_blocks;
            self.live_bytes = self.live_bytes.saturating_add(live_blocks * block_size);
        }
    }

    /// Adds a class of which `free` blocks are in spans and `cached` in caches.
    pub(crate) fn add_spans(
        &mut self,
        block_size: usize,
        capacity: usize,
        free: usize,
        cached: usize,
    ) {
        let out = capacity - free;
        self.add_class(block_size, out.saturating_sub(cached), capacity);
        self.cached_bytes += cached.min(out) * block_size;
    }

    pub(crate) fn add_large(&mut self, blocks: usize, bytes: usize) {
        (self.large_blocks, self.large_bytes) = (blocks, bytes);
        self.live_blocks += blocks;
        self.live_bytes = self.live_bytes.saturating_add(bytes);
    }

    /// Works out the figures that follow from the others.
    pub(crate) fn settled(mut self) -> Self {
        let parts = [
            self.released_bytes,
            self.live_bytes,
            self.cached_bytes,
            self.vacant_bytes,
            self.metadata_bytes,
        ];
        self.free_in_spans_bytes =
            parts.into_iter().fold(self.reserved_bytes, usize::saturating_sub);
        self.peak_held_bytes = self.peak_held_bytes.max(self.held_bytes());
        self
    }

    /// Counts one live block of `block_size` bytes as cached.
    #[cfg(feature = "std")]
    pub(crate) fn count_as_free(&mut self, block_size: usize) {
        let matches =
            |class: &&mut ClassStats| class.block_size == block_size && class.live_blocks > 0;
        if let Some(class) = self.classes.iter_mut().find(matches) {
            class.live_blocks -= 1;
            class.free_blocks += 1;
        } else if self.large_blocks > 0 && self.large_bytes >= block_size {
            self.large_blocks -= 1;
            self.large_bytes -= block_size;
        } else {
            return;
        }
        self.live_blocks -= 1;
        self.live_bytes = self.live_bytes.saturating_sub(block_size);
        self.cached_bytes += block_size;
    }

    /// Each figure in bytes, with what it means.
    fn sizes(&self) -> impl Iterator<Item = (&'static str, usize, &'static str)> {
        let limit = self.limit_bytes.map(|bytes| ("limit", bytes, "the most that may be held"));
        [
            ("live", self.live_bytes, "allocated blocks"),
            ("cached", self.cached_bytes, "free blocks kept at hand"),
            ("free in spans", self.free_in_spans_bytes, "set aside for one size"),
            ("vacant", self.vacant_bytes, "unused, not given back yet"),
            ("metadata", self.metadata_bytes, "the allocator's records"),
            ("forwarded", self.forwarded_bytes, "blocks of the fallback's"),
            ("held", self.held_bytes(), "all of the above"),
            ("peak held", self.peak_held_bytes, "the most held so far"),
            ("released", self.released_bytes, "address space with no memory"),
            ("reserved", self.reserved_bytes, "all chunks: held and released, less forwarded"),
        ]
        .into_iter()
        .chain(limit)
    }

    fn counts(&self) -> [(&'static str, usize); 5] {
        [
            ("live blocks", self.live_blocks),
            ("chunks", self.chunks),
            ("forwarded requests", self.forwarded_requests),
            ("failures", self.failures),
            ("rejected frees", self.rejected_frees),
        ]
    }
}

/// A size in readable units, ten characters wide.
pub(crate) struct Size(pub(crate) usize);

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let units = [(30, "GiB"), (20, "MiB"), (10, "KiB")];
        let Some((shift, unit)) = units.into_iter().find(|(shift, _)| self.0 >> shift > 0) else {
            return write!(f, "{:>6} B  ", self.0);
        };
        let tenths = (self.0 as u128 * 10 + (1 << shift >> 1)) >> shift;
        write!(f, "{:>4}.{} {unit}", tenths / 10, tenths % 10)
    }
}

/// The summary, and then the few block sizes that take the most memory. The alternate form, `{:#}`,
/// lists them all.
impl fmt::Display for Stats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const LEADING_CLASSES: usize = 5;
        for (label, bytes, meaning) in self.sizes() {
            writeln!(f, "{label:<14}{}  {meaning}", Size(bytes))?;
        }
        for (label, count) in self.counts() {
            write!(f, "\n{label:<18}{count:>10}")?;
        }
        write!(f, "\n\n{:>10}{:>12}{:>12}{:>12}", "block size", "live", "free", "memory")?;
        let weight = |class: ClassStats| {
            (
                (class.live_blocks + class.free_blocks).saturating_mul(class.block_size),
                class.block_size,
            )
        };
        let rank = |class| self.classes().filter(|&other| weight(other) > weight(class)).count();
        let shown = if f.alternate() { SizeClass::COUNT } else { LEADING_CLASSES };
        for class in self.classes().filter(|&class| rank(class) < shown) {
            let ClassStats { block_size, live_blocks, free_blocks } = class;
            write!(
                f,
                "\n{block_size:>10}{live_blocks:>12}{free_blocks:>12}  {}",
                Size(weight(class).0)
            )?;
        }
        if self.large_blocks > 0 {
            write!(
                f,
                "\n{:>10}{:>12}{:>12}  {}",
                "larger",
                self.large_blocks,
                0,
                Size(self.large_bytes)
            )?;
        }
        match self.classes().count().saturating_sub(shown) {
            0 => Ok(()),
            others => {
                write!(f, "\n{others:>10} more sizes take less; print with {{:#}} to see them")
            }
        }
    }
}

impl fmt::Debug for Stats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sizes = self.sizes().map(|(label, bytes, _)| (label, bytes));
        let large = [("large blocks", self.large_blocks), ("large", self.large_bytes)];
        let classes = self.classes().map(|class| (class.block_size, class));
        f.debug_map().entries(sizes).entries(self.counts()).entries(large).entries(classes).finish()
    }
}
