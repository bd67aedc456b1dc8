//! What a pool provides.

use core::alloc::Layout;
use core::ptr::NonNull;

use crate::block::{Block, annotate};
use crate::memory::backing::Backing;
use crate::report::{Fault, Ledger, Stats};

/// Where a pointer that is not misuse points.
#[derive(Clone, Copy)]
pub enum Place {
    Pooled(Block),
    Foreign,
}

/// A pool of blocks in classes. No method unwinds.
///
/// # Safety
/// A block of a class fits every layout of that class, and stays the taker's alone until it is given
/// back. A layout keeps its class as its size rises to `block_size`. `locate` and `give` say
/// `Foreign` only of addresses outside the pool's chunks, and `Pooled` only when given a class.
pub unsafe trait Pooled {
    type Class: Copy + PartialEq;

    /// Whether the fallback serves a request when its class has no block to give.
    const SPILLS: bool;

    fn class_of(&self, layout: Layout) -> Option<Self::Class>;

    fn block_size(&self, class: Self::Class) -> usize;

    /// `class_of`, for the layouts whose fast paths are worth inlining. It may decline any.
    #[inline(always)]
    fn inlined_class(&self, layout: Layout) -> Option<Self::Class> {
        self.class_of(layout)
    }

    /// The fast path of `take`, which may decline any request.
    fn take_fast(&self, class: Self::Class) -> Option<Block>;

    fn take(&self, class: Self::Class) -> Option<Block>;

    /// Makes every check of `give`, and changes nothing.
    fn locate(&self, address: usize, class: Option<Self::Class>) -> Result<Place, Fault>;

    /// The fast path of `locate`, which may decline any pointer.
    fn locate_fast(&self, address: usize, class: Self::Class) -> Option<Block>;

    /// The fast path of `give`, which may decline any pointer and then has changed nothing.
    ///
    /// # Safety
    /// As for `give`.
    unsafe fn give_fast(&self, address: usize, class: Self::Class) -> bool;

    /// `give_fast`, for a block that has just been located.
    ///
    /// # Safety
    /// The block is live, of the class, and the caller's to give up.
    #[inline(always)]
    unsafe fn put_fast(&self, block: Block, class: Self::Class) -> bool {
        // SAFETY: passed on to the caller.
        unsafe { self.give_fast(block.address(), class) }
    }

    /// Checks a free, and takes the block back if it is pooled.
    ///
    /// # Safety
    /// If the checks pass, the block is live and the caller's to give up.
    unsafe fn give(&self, address: usize, class: Option<Self::Class>) -> Result<Place, Fault>;

    /// Releases what memory it can, so that a refused request is worth another try.
    fn reclaim(&self) {}

    /// Counts forwarded bytes against the pool's limit. False if they do not fit.
    fn charge(&self, _bytes: usize) -> bool {
        true
    }

    fn refund(&self, _bytes: usize) {}

    /// Hears of memory from the fallback that its owner is expected to fill.
    fn advise(&self, _forwarded: NonNull<[u8]>) {}

    /// The chunk of one of the pool's blocks, for a memory checker.
    fn owner(&self, _block: Block) -> Option<annotate::Owner> {
        None
    }

    fn backing(&self) -> &impl Backing;

    fn ledger(&self) -> &Ledger;

    fn snapshot(&self) -> Stats;
}
