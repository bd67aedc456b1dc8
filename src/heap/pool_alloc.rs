//! `PoolAlloc`, the public face of the heap.

use crate::memory::atomic::Ordering::Relaxed;
use std::io;

use super::ledger::{LIMIT, RELEASED};
use super::{background, huge_pages, sweep, thread};
use crate::memory::{Limit, os};
use crate::route::{Accounts, Pooled, inspection_methods};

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
/// Requests of up to 128 MiB (16 MiB on 32-bit targets), aligned to at most 32 KiB, are pooled.
/// Others go to the system allocator, as do pointers from outside the pools: a block from
/// [`std::alloc::System`] may be freed or reallocated here.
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

    /// Gives all free memory back to the operating system, and returns how many bytes it took.
    ///
    /// That covers every thread's cache, vacant memory, and the free pages between live blocks. It
    /// also asks glibc to do the same, which is not counted.
    pub fn trim(&self) -> usize {
        self.released_during(|| {
            thread::after_emptying(sweep::trim);
            os::trim_system_allocator();
        })
    }

    /// Counts what any step of `work` releases, since freeing can do so too.
    pub(crate) fn released_during(&self, work: impl FnOnce()) -> usize {
        let before = RELEASED.load(Relaxed);
        work();
        RELEASED.load(Relaxed).wrapping_sub(before)
    }

    /// Allows or forbids transparent huge pages on Linux, from now on. They are allowed by default,
    /// and never if the environment has `BLOCKPOOL_HUGE_PAGES=0`.
    ///
    /// They are used only once the heap has passed 2 MiB, so a call early in `main` is in time.
    pub fn set_huge_pages(&self, allowed: bool) {
        huge_pages::allow(allowed);
    }

    /// Bounds what the heap holds from the operating system plus what it has forwarded, which is
    /// [`Stats::held_bytes`](crate::Stats::held_bytes). `None`, the default, is no limit.
    ///
    /// A request that would pass the limit first takes back every cache and all vacant memory, and
    /// then fails. A limit below what is live frees nothing, but requests fail until enough has
    /// been freed, unless a free block of their size is at hand. Free pages between live blocks count
    /// against the limit even after [`trim`](Self::trim), since using them needs no permission.
    ///
    /// ```
    /// #[global_allocator]
    /// static GLOBAL: blockpool::PoolAlloc = blockpool::PoolAlloc::new();
    ///
    /// fn main() {
    ///     GLOBAL.set_limit(Some(64 << 20));
    ///     let mut bytes = Vec::<u8>::new();
    ///     assert!(bytes.try_reserve(100 << 20).is_err());
    ///     assert!(bytes.try_reserve(10 << 20).is_ok());
    /// }
    /// ```
    pub fn set_limit(&self, bytes: Option<usize>) {
        LIMIT.set(bytes.unwrap_or(Limit::NONE));
        if LIMIT.is_exceeded() {
            self.reclaim();
        }
    }

    /// Starts a thread that gives memory back while the program sleeps. Without it, that is done in
    /// the course of later allocations.
    ///
    /// There is at most one such thread, which does not wake while there is nothing to release. A
    /// child of `fork` does not inherit it, and can start its own. On Unix it is stopped when its
    /// library is unloaded, and on Windows it keeps the library loaded.
    ///
    /// # Errors
    /// If the operating system refuses the thread.
    pub fn start_background_release(&self) -> io::Result<()> {
        thread::prepare_for_fork();
        background::start()
    }

    inspection_methods!();

    /// Runs `section` with the first shard's page heap locked. It must not use the heap.
    #[cfg(feature = "__testing")]
    #[doc(hidden)]
    pub fn with_a_lock(&self, section: impl FnOnce()) {
        thread::prepare_for_fork();
        let _guard = super::page_heaps::lock_of(super::shards::Shard::FIRST).lock();
        section();
    }

    /// Checks the whole heap.
    ///
    /// # Safety
    /// No other thread is using the heap.
    #[cfg(feature = "__testing")]
    #[doc(hidden)]
    pub unsafe fn audit(&self) -> crate::span::audit::Verdict {
        use super::{central_lists, large, page_heaps, registry, shards::Shard};
        thread::prepare_for_fork();
        let mut audit = crate::span::audit::Audit::new();
        for shard in Shard::in_use() {
            page_heaps::with_pages(shard, |pages| audit.page_heap(&pages.heap))?;
            for class in crate::block::SizeClass::all() {
                central_lists::with_list(shard, class, |list| audit.central_list(class, list))?;
            }
        }
        // SAFETY: passed on to the caller.
        registry::all().try_for_each(|thread| unsafe { thread.cache.audit() })?;
        let stats = self.snapshot();
        let in_spans = Shard::in_use().flat_map(|shard| {
            crate::block::SizeClass::all().map(move |class| {
                central_lists::with_list(shard, class, |list| list.released_pages())
            })
        });
        let held = stats.held_bytes() + in_spans.sum::<usize>() * os::page_size();
        crate::span::audit::require(
            held == LIMIT.held(),
            "the limit is charged with what is held",
        )?;
        audit.conclude(large::totals())
    }
}
