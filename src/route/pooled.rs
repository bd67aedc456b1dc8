//! What a pool provides.

use core::alloc::Layout;
use core::ops::Range;
use core::ptr::NonNull;

use super::raw::Zeroing;
use crate::block::{Block, annotate};
use crate::memory::backing::Backing;
use crate::report::{Fault, Ledger, Stats};

/// Where a pointer that is not misuse points.
#[derive(Clone, Copy)]
pub enum Place {
    Pooled(Block),
    Foreign,
}

/// What a block is wanted for.
#[derive(Clone, Copy)]
pub struct Request {
    pub(crate) layout: Layout,
    pub(crate) zeroing: Zeroing,
    /// The size of the block that it replaces in a reallocation, or zero.
    pub(crate) old_size: usize,
}

impl Request {
    pub(crate) fn new(layout: Layout, zeroing: Zeroing) -> Self {
        Self { layout, zeroing, old_size: 0 }
    }
}

/// A block that was just taken.
pub struct Served {
    pub(crate) block: Block,
    /// Covers those of its bytes that may not be zero.
    pub(crate) stale: Range<usize>,
}

impl From<Block> for Served {
    #[inline(always)]
    fn from(block: Block) -> Self {
        Self { block, stale: 0..usize::MAX }
    }
}

/// The free blocks that a pool has at hand. Any method may decline, and then has changed nothing.
///
/// # Safety
/// A cached class stands for the one that `Pooled::class_of` gives, and these keep that trait's promises.
pub unsafe trait Cached {
    type CachedClass: Copy + PartialEq;

    /// The layout's class, if that is cached, and the size of its blocks.
    fn cached_class(&self, layout: Layout) -> Option<(Self::CachedClass, usize)>;

    fn pop(&self, class: Self::CachedClass) -> Option<Block>;

    /// Checks a free and takes the block back. In between, a pool of several classes gives the block to
    /// `last_use`.
    ///
    /// # Safety
    /// As for `Pooled::give`, and `last_use` does not call the pool.
    unsafe fn push(
        &self,
        address: usize,
        class: Self::CachedClass,
        last_use: impl FnOnce(Block),
    ) -> bool;
}

/// A pool of blocks in classes. No method unwinds.
///
/// # Safety
/// A block fits the layout that it was taken for, and stays the taker's alone until it is given
/// back. A layout keeps its class as its size rises to `block_size`. `locate` and `give` say
/// `Foreign` only of addresses outside the pool's chunks, and `Pooled` only when given a class.
pub unsafe trait Pooled: Cached + Accounts {
    type Class: Copy + PartialEq;

    /// Whether the fallback serves a request when its class has no block to give.
    const SPILLS: bool = false;

    /// Whether the fallback never has a block whose layout has a class, so that to free one is misuse.
    const OWNS_ITS_CLASSES: bool = false;

    fn class_of(&self, layout: Layout) -> Option<Self::Class>;

    fn block_size(&self, class: Self::Class) -> usize;

    fn take(&self, class: Self::Class, request: Request) -> Option<Served>;

    /// Makes every check of `give`, and changes nothing.
    fn locate(&self, address: usize, class: Option<Self::Class>) -> Result<Place, Fault>;

    /// Whether the address is in one of the pool's chunks.
    fn contains(&self, address: usize) -> bool {
        !matches!(self.locate(address, None), Ok(Place::Foreign))
    }

    /// Checks a free, and takes the block back if it is pooled.
    ///
    /// # Safety
    /// If the checks pass, the block is live and the caller's to give up.
    unsafe fn give(&self, address: usize, class: Option<Self::Class>) -> Result<Place, Fault>;

    /// Makes a block one of another class where it is, if it can.
    ///
    /// # Safety
    /// The block is the caller's, and of the class `old`.
    #[inline(always)]
    unsafe fn resize(&self, _block: Block, _old: Self::Class, _new: Self::Class) -> bool {
        false
    }

    /// Hears that a reallocation has copied so many bytes, and has freed the old block.
    #[inline(always)]
    fn note_copied(&self, _bytes: usize) {}

    /// The chunk of one of the pool's blocks, for a memory checker.
    fn owner(&self, _block: Block) -> Option<annotate::Owner> {
        None
    }
}

/// Where a pool's memory comes from, and the counts of it. No method unwinds.
pub trait Accounts {
    /// Releases what memory it can, so that a refused request is worth another try.
    fn reclaim(&self) {}

    /// Counts forwarded bytes against the pool's limit. False if they do not fit.
    fn charge(&self, _bytes: usize) -> bool {
        true
    }

    fn refund(&self, _bytes: usize) {}

    /// Hears of a block that the fallback has just served, in place of one of `_old_size` or of none.
    ///
    /// # Safety
    /// The block is live.
    unsafe fn note_forwarded(&self, _block: NonNull<[u8]>, _old_size: usize) {}

    /// Hears of a block that is about to go back to the fallback.
    fn note_returning(&self, _block: NonNull<[u8]>) {}

    fn backing(&self) -> &impl Backing;

    fn ledger(&self) -> &Ledger;

    fn snapshot(&self) -> Stats;
}
