//! What a pool provides.

use core::alloc::{GlobalAlloc, Layout};
use core::ops::Range;
use core::ptr::NonNull;

use super::raw::Zeroing;
use crate::block::{Block, annotate};
use crate::memory::Limit;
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
    /// How far it may pass the limit, for the memory that it gives up.
    pub(crate) credit: usize,
}

impl Request {
    pub(crate) fn new(layout: Layout, zeroing: Zeroing) -> Self {
        Self { layout, zeroing, old_size: 0, credit: 0 }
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

    /// The block at `address`, if `push` would take it.
    fn peek(&self, address: usize, class: Self::CachedClass) -> Option<Block>;

    /// Checks a free, and takes the block back.
    ///
    /// # Safety
    /// As for `Pooled::give`.
    unsafe fn push(&self, address: usize, class: Self::CachedClass) -> bool;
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

    /// A block of the fallback's that is resized to more than this stays there.
    const LARGEST_ADOPTED: usize = usize::MAX;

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

    /// Copies the contents of a block that is about to be freed, for a request that replaces it.
    ///
    /// # Safety
    /// Both are the caller's live blocks, of the request's old and new sizes.
    #[inline(always)]
    unsafe fn move_contents(&self, from: *mut u8, to: *mut u8, request: Request) {
        // SAFETY: passed on to the caller.
        unsafe { from.copy_to_nonoverlapping(to, request.old_size.min(request.layout.size())) }
    }

    /// The chunk of one of the pool's blocks, for a memory checker.
    fn owner(&self, _block: Block) -> Option<annotate::Owner> {
        None
    }
}

/// Where a pool's memory comes from, and the counts of it. No method unwinds.
pub trait Accounts {
    /// Gives a refused request its last try.
    #[inline(always)]
    fn retry<R>(&self, request: Request, attempt: impl Fn(Request) -> Option<R>) -> Option<R> {
        attempt(request)
    }

    /// Whether a request of this size, made now, is forwarded beyond the limit.
    fn is_exempt(&self, _size: usize) -> bool {
        false
    }

    /// What forwarded blocks are charged to.
    fn limit(&self) -> Option<&Limit> {
        None
    }

    /// The allocator for requests that are not pooled, and for pointers from outside the pool.
    fn fallback(&self) -> Option<&impl Fallback>;

    fn ledger(&self) -> &Ledger;

    fn snapshot(&self) -> Stats;
}

pub trait Fallback: GlobalAlloc {
    /// False if it is sure to refuse so many more bytes, for which no room need then be set aside.
    fn may_grant(&self, _bytes: usize) -> bool {
        true
    }

    /// Hears that it has served a request.
    ///
    /// # Safety
    /// The block is a live one of its own.
    unsafe fn note_served(&self, _block: NonNull<u8>, _request: Request) {}

    /// False if the block at `address` is known not to have been allocated through this pool.
    fn may_have_served(&self, _address: usize) -> bool {
        true
    }
}
