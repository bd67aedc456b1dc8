//! `PoolAlloc`, the public face of the heap.

use core::alloc::Layout;
use core::ptr::NonNull;

use super::address_map::{self, SLICE};
use super::pages::{self, PAGES};
use super::{central, registry, thread};
use crate::block::{Block, SizeClass};
use crate::memory::backing::{Backing, System};
use crate::memory::os::MAPS_MEMORY;
use crate::report::{Fault, Ledger, Stats};
use crate::route::{Place, Pooled, inspection_methods};
use crate::span::Residency;

/// The global allocator: one process-wide heap, with a cache for each thread.
///
/// ```
/// #[global_allocator]
/// static GLOBAL: blockpool::PoolAlloc = blockpool::PoolAlloc::new();
///
/// fn main() {
///     let words = vec![String::from("pooled"); 1000];
///     assert!(GLOBAL.stats().live_blocks > words.len());
/// }
/// ```
///
/// Requests of up to 1 MiB, aligned to at most 32 KiB, are pooled. Others go to the system
/// allocator, as do pointers from outside the pools: a block from [`std::alloc::System`] may be
/// freed or reallocated here.
///
/// Every value of this type is the same heap, with the same statistics and settings.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct PoolAlloc;

impl PoolAlloc {
    /// A handle to the heap, which takes no memory until it is used.
    pub const fn new() -> Self {
        Self
    }

    /// Gives all vacant memory back to the operating system, and returns how many bytes.
    ///
    /// It empties the calling thread's cache first. Other threads keep theirs.
    pub fn trim(&self) -> usize {
        self.released_during(|| {
            thread::flush();
            pages::release_all();
        })
    }

    /// Counts what any step of `work` releases, since emptying a cache can do so too.
    pub(crate) fn released_during(&self, work: impl FnOnce()) -> usize {
        registry::prepare_for_fork();
        let before = pages::released_bytes();
        work();
        pages::released_bytes().wrapping_sub(before)
    }

    /// Allows or forbids transparent huge pages on Linux. They are allowed by default.
    ///
    /// They are used only once the heap has passed 4 MiB, so a call early in `main` is in time.
    pub fn set_huge_pages(&self, allowed: bool) {
        registry::prepare_for_fork();
        pages::allow_huge_pages(allowed);
    }

    inspection_methods!();

    /// Checks the whole heap.
    ///
    /// # Safety
    /// No other thread is using the heap.
    #[cfg(feature = "__testing")]
    #[doc(hidden)]
    pub unsafe fn audit(&self) -> crate::span::audit::Verdict {
        crate::span::audit::audit(&PAGES.lock().arena, thread::cache(), central::visit_shelves)
    }
}

// SAFETY: a class's size is a multiple of the alignment, and spans start on a slice boundary. The
// address map has a tag for every address in a chunk.
unsafe impl Pooled for PoolAlloc {
    type Class = SizeClass;
    const SPILLS: bool = true;

    #[inline(always)]
    fn class_of(&self, layout: Layout) -> Option<SizeClass> {
        SizeClass::of(layout).filter(|_| MAPS_MEMORY && layout.align() <= SLICE.bytes())
    }

    #[inline(always)]
    fn block_size(&self, class: SizeClass) -> usize {
        class.size()
    }

    #[inline(always)]
    fn inlined_class(&self, layout: Layout) -> Option<SizeClass> {
        const { assert!(SizeClass::SMALL_MAX <= SLICE.bytes()) };
        SizeClass::of_small(layout).filter(|_| MAPS_MEMORY)
    }

    #[inline(always)]
    fn take_fast(&self, class: SizeClass) -> Option<Block> {
        thread::cache().pop(class)
    }

    #[inline]
    fn take(&self, class: SizeClass) -> Option<Block> {
        thread::allocate(class)
    }

    #[inline(always)]
    fn locate(&self, address: usize, class: Option<SizeClass>) -> Result<Place, Fault> {
        let Some(tag) = address_map::tag(address) else { return Ok(Place::Foreign) };
        thread::cache().vet(tag, address, class).map(Place::Pooled)
    }

    #[inline(always)]
    fn locate_fast(&self, address: usize, class: SizeClass) -> Option<Block> {
        let block = address_map::home_tag(address).block_at(address, class)?;
        (!thread::cache().is_newest(class, block)).then_some(block)
    }

    #[inline(always)]
    unsafe fn give_fast(&self, address: usize, class: SizeClass) -> bool {
        let block = address_map::home_tag(address).block_at(address, class);
        // SAFETY: the tag vouches for the class and the heap, and the caller for the rest.
        block.is_some_and(|block| unsafe { self.put_fast(block, class) })
    }

    #[inline(always)]
    unsafe fn put_fast(&self, block: Block, class: SizeClass) -> bool {
        // SAFETY: passed on to the caller.
        unsafe { thread::cache().push(class, block) }
    }

    #[inline]
    unsafe fn give(&self, address: usize, class: Option<SizeClass>) -> Result<Place, Fault> {
        let place = self.locate(address, class)?;
        if let (Place::Pooled(block), Some(class)) = (place, class) {
            // SAFETY: `locate` made the checks, and the caller gives the block up.
            unsafe { thread::free(class, block) };
        }
        Ok(place)
    }

    #[cold]
    fn reclaim(&self) {
        self.trim();
    }

    fn advise(&self, forwarded: NonNull<[u8]>) {
        pages::advise_forwarded(forwarded);
    }

    fn backing(&self) -> &impl Backing {
        &System
    }

    fn ledger(&self) -> &Ledger {
        &thread::LEDGER
    }

    fn snapshot(&self) -> Stats {
        let mut stats = self.ledger().stats();
        let cached = registry::cached_blocks();
        for class in SizeClass::all() {
            let (mut out, mut capacity) = (0, 0);
            central::visit_shelves(class, &mut |shelf| {
                out += shelf.out();
                capacity += shelf.capacity();
            });
            if capacity > 0 {
                stats.add_class(class.size(), usize::saturating_sub(out, cached(class)), capacity);
            }
        }
        let pages = PAGES.lock();
        stats.chunks = pages.arena.chunks().count();
        stats.reserved_bytes = pages.arena.reserved_bytes();
        stats.released_bytes = pages.arena.vacant_slices(Residency::Clean) * SLICE.bytes();
        stats
    }
}
