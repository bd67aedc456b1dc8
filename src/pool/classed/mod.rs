//! `Pool` and `SyncPool`.

mod options;
mod store;

use core::alloc::Layout;
use core::fmt;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

pub use options::PoolOptions;
use store::Store;

use crate::block::{Block, SizeClass, annotate};
use crate::memory::backing::{Backing, System};
use crate::memory::{Exclusion, Growth, Guarded, Local, Locked, wait_for};
use crate::report::{Fault, Ledger, OnMisuse, Stats};
use crate::route::{Place, Pooled, inspection_methods};
use crate::span::{Chunk, Residency, SliceSize, Span};

/// A size-classed pool for one thread at a time. [`ClassedPool`] has its methods.
///
/// ```
/// use allocator_api2::vec::Vec;
///
/// let pool = blockpool::Pool::new();
/// let mut numbers = Vec::new_in(&pool);
/// numbers.extend(0..100u32);
/// assert_eq!(pool.stats().live_blocks, 1);
/// ```
///
/// A collection cannot outlive its pool:
///
/// ```compile_fail,E0597
/// let numbers: allocator_api2::vec::Vec<u32, _> = {
///     let pool = blockpool::Pool::new();
///     allocator_api2::vec::Vec::new_in(&pool)
/// };
/// ```
///
/// The pool can move to another thread, but cannot be shared with one:
///
/// ```compile_fail,E0277
/// let pool = blockpool::Pool::new();
/// std::thread::scope(|scope| {
///     scope.spawn(|| pool.trim());
/// });
/// ```
pub type Pool<B = System> = ClassedPool<Local, B>;

/// A size-classed pool that threads share behind one lock. [`ClassedPool`] has its methods.
///
/// It is also a `GlobalAlloc`, meant for targets without std: see
/// [`Buffer`](crate::backing::Buffer). The lock does not mask interrupts and is not held across
/// `fork`.
pub type SyncPool<B = System> = ClassedPool<Locked, B>;

/// A pool of blocks in many sizes: a [`Pool`] or a [`SyncPool`].
///
/// It takes no memory until it is used. Requests of up to 1 MiB, aligned to at most 4 KiB, are
/// pooled; less in a pool that its options or its buffer keep small. Others go to the
/// [backing](crate::backing), as do pointers from outside the pool.
///
/// Dropping the pool releases every chunk, and with them any pooled block that was leaked. A leaked
/// block that was forwarded stays allocated.
pub struct ClassedPool<P: Exclusion, B: Backing> {
    store: Guarded<P, Store>,
    options: PoolOptions,
    /// The bytes in chunks and forwarded blocks.
    charged: AtomicUsize,
    /// How many threads are asking the backing for a chunk, which they do without the lock.
    growers: AtomicUsize,
    ledger: Ledger,
    backing: B,
}

#[cfg(feature = "std")]
impl<P: Exclusion> ClassedPool<P, System> {
    /// An empty pool over the system allocator.
    pub const fn new() -> Self {
        Self::new_in(System)
    }

    /// An empty pool over the system allocator, with these options.
    pub const fn with_options(options: PoolOptions) -> Self {
        Self::with_options_in(options, System)
    }
}

#[cfg(feature = "std")]
impl<P: Exclusion> Default for ClassedPool<P, System> {
    fn default() -> Self {
        Self::new()
    }
}

impl<P: Exclusion, B: Backing> ClassedPool<P, B> {
    /// An empty pool over `backing`.
    pub const fn new_in(backing: B) -> Self {
        Self::with_options_in(PoolOptions::new(), backing)
    }

    /// An empty pool over `backing`, with these options.
    pub const fn with_options_in(options: PoolOptions, backing: B) -> Self {
        Self {
            store: Guarded::new(Store::new()),
            options,
            charged: AtomicUsize::new(0),
            growers: AtomicUsize::new(0),
            ledger: Ledger::new(OnMisuse::Count),
            backing,
        }
    }

    /// Gives every chunk that holds no live block back to the backing, and returns how many bytes.
    pub fn trim(&self) -> usize {
        self.ledger.watching(|faults| self.store.with(|store| store.flush(faults)));
        let mut released = 0;
        // A buffer is of no use to anyone else while the pool has it.
        while self.backing.sole_chunk(1).is_none()
            && let Some(chunk) = self.store.with(Store::remove_vacant_chunk)
        {
            // SAFETY: the chunk is vacant, and has left the store.
            released += unsafe { self.release(chunk) };
        }
        released
    }

    inspection_methods!();

    /// Checks the whole pool.
    #[cfg(feature = "__testing")]
    #[doc(hidden)]
    pub fn audit(&self) -> crate::span::audit::Verdict {
        self.store.with(|store| {
            crate::span::audit::audit(&store.arena, &store.cache, |class, visit| {
                visit(store.shelf(class));
            })
        })
    }

    #[inline]
    fn slice(&self) -> SliceSize {
        self.options.slice(self.backing.sole_chunk(1))
    }

    /// Whether the store now has room for a block of the class, by this thread's doing or another's.
    #[cold]
    fn grow(&self, class: SizeClass) -> bool {
        let slices = self.slice().holding(class.size());
        let has_room = |store: &Store| store.arena.has_run(slices, Residency::Dirty);
        let reserved = self.store.with(|store| store.arena.reserved_bytes());
        self.growers.fetch_add(1, Relaxed);
        let whole = self.acquire(reserved, slices);
        let unwanted = whole.filter(|&whole| {
            self.store.with(|store| {
                let overtaken = has_room(store);
                if !overtaken {
                    // SAFETY: the chunk was just formatted, with the pool's slice size.
                    unsafe { store.add_chunk(whole) };
                }
                overtaken
            })
        });
        if let Some(whole) = unwanted {
            // SAFETY: the chunk was never used.
            unsafe { self.release(whole.chunk()) };
        }
        self.growers.fetch_sub(1, Release);
        if whole.is_none() && P::SHARED {
            // What was left may have gone to a chunk that is about to be added.
            wait_for(|| (self.growers.load(Acquire) == 0).then_some(()));
        }
        whole.is_some() || self.store.with(|store| store.arena.reserved_bytes() > reserved)
    }

    /// Gets and formats a chunk with room for `slices`, if the backing and the limit allow.
    fn acquire(&self, reserved: usize, slices: usize) -> Option<Span> {
        let slice = self.slice();
        let mut growth = self.options.growth;
        let mut least = Chunk::bytes_for(slices, slice);
        if let Some(all) = self.backing.sole_chunk(slice.bytes()) {
            // The first chunk is the only one, so it is as large as can be, whatever is asked now.
            least = all.min(self.options.limit).min(Chunk::MAX_BYTES);
            growth = Growth { largest: least, ..growth };
        }
        growth.candidates(reserved, least).find_map(|len| {
            let len = slice.within(len) * slice.bytes();
            let layout = Layout::from_size_align(len, slice.bytes()).ok()?;
            if len < Chunk::bytes_for(1, slice) || !self.charge(len) {
                return None;
            }
            // SAFETY: the size is not zero.
            let Some(start) = (unsafe { self.backing.acquire(layout) }) else {
                self.refund(len);
                return None;
            };
            // SAFETY: the memory is ours, aligned, and whole slices of an allowed total.
            Some(unsafe { Span::format_chunk(start, len, slice, None) })
        })
    }

    /// # Safety
    /// The chunk came from `acquire`, and nothing uses it again.
    unsafe fn release(&self, chunk: Chunk) -> usize {
        // SAFETY: the caller's promise, and this is the layout that `acquire` used.
        let len = unsafe {
            let (start, len) = chunk.dismantle();
            self.backing
                .release(start, Layout::from_size_align_unchecked(len, self.slice().bytes()));
            len
        };
        self.refund(len);
        len
    }
}

impl<P: Exclusion, B: Backing> Drop for ClassedPool<P, B> {
    fn drop(&mut self) {
        // SAFETY: the pool and its blocks are not used again.
        unsafe {
            while let Some(chunk) = self.store.with(|store| store.arena.abandon_chunk()) {
                self.release(chunk);
            }
        }
    }
}

impl<P: Exclusion, B: Backing> fmt::Debug for ClassedPool<P, B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClassedPool").field("options", &self.options).finish_non_exhaustive()
    }
}

// SAFETY: a class's size is a multiple of the alignment, and spans start on a slice boundary. The
// store finds a tag for every address in a chunk.
unsafe impl<P: Exclusion, B: Backing> Pooled for ClassedPool<P, B> {
    type Class = SizeClass;
    const SPILLS: bool = true;

    #[inline]
    fn class_of(&self, layout: Layout) -> Option<SizeClass> {
        SizeClass::of(layout).filter(|class| {
            layout.align() <= self.slice().bytes()
                && class.size() <= self.options.growth.largest / 2
        })
    }

    #[inline(always)]
    fn block_size(&self, class: SizeClass) -> usize {
        class.size()
    }

    #[inline(always)]
    fn inlined_class(&self, layout: Layout) -> Option<SizeClass> {
        // Every slice size gives this alignment. A class that is too large for the pool has no blocks.
        SizeClass::of_small(layout).filter(|_| layout.align() <= SliceSize::MIN.bytes())
    }

    #[inline(always)]
    fn take_fast(&self, class: SizeClass) -> Option<Block> {
        self.store.with(|store| store.cache.pop(class))
    }

    #[inline]
    fn take(&self, class: SizeClass) -> Option<Block> {
        self.ledger.watching(|faults| {
            loop {
                let block = self.store.with(|store| store.allocate(class, faults));
                if block.is_some() || !self.grow(class) {
                    return block;
                }
            }
        })
    }

    #[inline]
    fn locate(&self, address: usize, class: Option<SizeClass>) -> Result<Place, Fault> {
        self.store.with(|store| store.locate(address, class))
    }

    #[inline(always)]
    fn locate_fast(&self, address: usize, class: SizeClass) -> Option<Block> {
        self.store.with(|store| store.locate_fast(address, class))
    }

    #[inline(always)]
    unsafe fn give_fast(&self, address: usize, class: SizeClass) -> bool {
        // SAFETY: passed on to the caller.
        self.store.with(|store| unsafe { store.give_fast(address, class) })
    }

    #[inline(always)]
    unsafe fn put_fast(&self, block: Block, class: SizeClass) -> bool {
        // SAFETY: passed on to the caller.
        self.store.with(|store| unsafe { store.cache.push(class, block) })
    }

    #[inline]
    unsafe fn give(&self, address: usize, class: Option<SizeClass>) -> Result<Place, Fault> {
        self.ledger.watching(|faults| {
            self.store.with(|store| {
                let place = store.locate(address, class)?;
                if let (Place::Pooled(block), Some(class)) = (place, class) {
                    // SAFETY: `locate` made the checks, and the caller gives the block up.
                    unsafe { store.free(class, block, faults) };
                }
                Ok(place)
            })
        })
    }

    #[cold]
    fn reclaim(&self) {
        self.trim();
    }

    fn charge(&self, bytes: usize) -> bool {
        let add = |charged: usize| charged.checked_add(bytes).filter(|&n| n <= self.options.limit);
        self.charged.fetch_update(Relaxed, Relaxed, add).is_ok()
    }

    fn refund(&self, bytes: usize) {
        self.charged.fetch_sub(bytes, Relaxed);
    }

    fn owner(&self, block: Block) -> Option<annotate::Owner> {
        let holds = |chunk: &Chunk| chunk.tag_of(block.address()).is_some();
        self.store.with(|store| store.arena.chunks().find(holds).map(Chunk::owner))
    }

    fn backing(&self) -> &impl Backing {
        &self.backing
    }

    fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    fn snapshot(&self) -> Stats {
        let mut stats = self.ledger.stats();
        self.store.with(|store| {
            for class in SizeClass::all() {
                let shelf = store.shelf(class);
                let live = shelf.out().saturating_sub(store.cache.blocks(class));
                stats.add_class(class.size(), live, shelf.capacity());
            }
            stats.chunks = store.arena.chunks().count();
            stats.reserved_bytes = store.arena.reserved_bytes();
        });
        stats
    }
}
