//! The kinds of misuse, and the report of one.

use core::alloc::Layout;
use core::cell::Cell;
use core::fmt;

#[cfg(feature = "backtrace")]
use crate::sample::Trace;

/// What went wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum MisuseKind {
    /// No allocator could have returned the pointer: it is null, misaligned for its layout, or
    /// has impossible address bits.
    InvalidPointer,
    /// The pointer belongs to something else, and cannot be forwarded.
    WrongPool,
    /// The pointer is inside a block, not at its start.
    OffBoundary,
    /// The pointer is in pool memory that holds no block now. It may be a double free.
    NotAllocated,
    /// The block is of another size class than the layout says.
    WrongClass,
    /// The block is already free.
    DoubleFree,
    /// A free list leads somewhere it should not, so a free block was written to.
    BrokenLink,
    /// More blocks were freed than the pool has handed out.
    ExcessFree,
    /// The size or alignment differs from the allocation's. Debugging pools only.
    WrongLayout,
    /// The block came from `GlobalAlloc` and went to `Allocator`, or the reverse. Debugging pools
    /// only.
    WrongInterface,
    /// The fencepost before the block is damaged. Debugging pools only.
    Underrun,
    /// The fencepost after the block is damaged. Debugging pools only.
    Overrun,
    /// A free block was written to. Debugging pools only.
    WriteAfterFree,
    /// The block is still live. This is never fatal.
    Leak,
}

impl fmt::Display for MisuseKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::InvalidPointer => "free of an invalid pointer",
            Self::WrongPool => "free through the wrong pool",
            Self::OffBoundary => "free of a pointer into the middle of a block",
            Self::NotAllocated => "free of memory that is not allocated",
            Self::WrongClass => "free with the wrong size class",
            Self::DoubleFree => "double free",
            Self::BrokenLink => "broken free-list link",
            Self::ExcessFree => "more frees than allocations",
            Self::WrongLayout => "free with the wrong layout",
            Self::WrongInterface => "free through the wrong interface",
            Self::Underrun => "buffer underrun",
            Self::Overrun => "buffer overrun",
            Self::WriteAfterFree => "write after free",
            Self::Leak => "leaked block",
        })
    }
}

impl core::error::Error for MisuseKind {}

/// Bytes that no longer hold their pattern.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Damage {
    offset: isize,
    bytes: [u8; Self::MOST_BYTES],
    len: u8,
}

impl Damage {
    pub(crate) const MOST_BYTES: usize = 16;

    #[cfg(feature = "std")]
    pub(crate) fn new(offset: isize, found: &[u8]) -> Self {
        let mut bytes = [0; Self::MOST_BYTES];
        bytes.iter_mut().zip(found).for_each(|(kept, found)| *kept = *found);
        Self { offset, bytes, len: found.len().min(Self::MOST_BYTES) as u8 }
    }

    /// Where the first damaged byte is, from the start of the block. Negative for an underrun.
    pub fn offset(&self) -> isize {
        self.offset
    }

    /// What is there now, from the first damaged byte to the last, cut short if that is long.
    pub fn bytes(&self) -> &[u8] {
        self.bytes.get(..usize::from(self.len)).unwrap_or_default()
    }
}

/// One finding. `Display` gives the text that is logged.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Report {
    /// What went wrong.
    pub kind: MisuseKind,
    /// The pointer that was freed, or the start of the damaged or leaked block. Zero for a leak in
    /// a plain pool, which does not know where its live blocks are.
    pub address: usize,
    /// The block's true layout, if known. A plain pool knows only the class, and gives that size
    /// with an alignment of 1.
    pub expected: Option<Layout>,
    /// The layout that the caller passed, if a call with one led to the finding.
    pub given: Option<Layout>,
    /// The damaged bytes, if any.
    pub damage: Option<Damage>,
    /// Where the block was allocated, with [`DebugOptions::backtraces`](crate::DebugOptions).
    #[cfg(feature = "backtrace")]
    pub allocated_at: Option<Trace>,
    /// Where the block was freed, with [`DebugOptions::backtraces`](crate::DebugOptions).
    #[cfg(feature = "backtrace")]
    pub freed_at: Option<Trace>,
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.kind, self.address) {
            (MisuseKind::Leak, 0) => f.write_str("leaked blocks")?,
            (kind, address) => write!(f, "{kind} at {address:#x}")?,
        }
        for (label, layout) in [("expected", self.expected), ("given", self.given)] {
            if let Some(layout) = layout {
                write!(f, "\n  {label}: size {}, align {}", layout.size(), layout.align())?;
            }
        }
        if let Some(damage) = &self.damage {
            write!(f, "\n  damage at offset {}: {:02x?}", damage.offset, damage.bytes())?;
        }
        #[cfg(feature = "backtrace")]
        for (label, trace) in [("allocated", &self.allocated_at), ("freed", &self.freed_at)] {
            if let Some(trace) = trace {
                write!(f, "\n  {label} at:{trace}")?;
            }
        }
        Ok(())
    }
}

/// A finding on its way out of a lock, small enough to return in the common case's place.
#[derive(Clone, Copy, Debug)]
pub struct Fault {
    pub(crate) kind: MisuseKind,
    pub(crate) address: usize,
    /// The size of the pool's blocks at that address, or zero.
    pub(crate) block_size: usize,
}

impl Fault {
    pub(crate) fn new(kind: MisuseKind, address: usize) -> Self {
        Self { kind, address, block_size: 0 }
    }

    pub(crate) fn in_blocks_of(self, block_size: usize) -> Self {
        Self { block_size, ..self }
    }

    pub(crate) fn report(self, given: Option<Layout>) -> Report {
        Report {
            kind: self.kind,
            address: self.address,
            expected: Layout::array::<u8>(self.block_size).ok().filter(|l| l.size() > 0),
            given,
            damage: None,
            #[cfg(feature = "backtrace")]
            allocated_at: None,
            #[cfg(feature = "backtrace")]
            freed_at: None,
        }
    }
}

/// Keeps the first fault of an operation until it is safe to report. Later ones follow from it.
#[derive(Default)]
pub(crate) struct FirstFault(Cell<Option<Fault>>);

impl FirstFault {
    #[cold]
    pub(crate) fn note(&self, fault: Fault) {
        self.0.set(self.0.get().or(Some(fault)));
    }

    /// Takes the fault out, if it is about this address.
    #[cfg(feature = "std")]
    #[inline]
    pub(crate) fn take_at(&self, address: usize) -> Option<Fault> {
        self.get().filter(|fault| fault.address == address).inspect(|_| self.0.set(None))
    }

    #[inline]
    pub(crate) fn get(&self) -> Option<Fault> {
        self.0.get()
    }
}
