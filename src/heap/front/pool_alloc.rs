//! `PoolAlloc`, the public face of the heap.

use core::alloc::Layout;
use std::io;

use super::state::{HEAP, PAGES, visit};
use super::{reclaim, refusal, thread};
use crate::memory::atomic::Ordering::Relaxed;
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
/// Requests of up to 1 GiB (16 MiB on 32-bit targets), aligned to at most 2 MiB, are pooled.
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
            reclaim::trim();
            os::trim_system_allocator();
        })
    }

    /// Counts what any step of `work` releases, since freeing can do so too.
    pub(crate) fn released_during(&self, work: impl FnOnce()) -> usize {
        let before = PAGES.released.0.load(Relaxed);
        work();
        PAGES.released.0.load(Relaxed).wrapping_sub(before)
    }

    /// Allows or forbids transparent huge pages on Linux, from now on. They are allowed by default,
    /// and never if the environment has `BLOCKPOOL_HUGE_PAGES=0`.
    ///
    /// They are used only once the heap has passed 2 MiB, so a call early in `main` is in time.
    pub fn set_huge_pages(&self, allowed: bool) {
        os::huge_pages::allow(allowed);
        if !allowed {
            visit(|_| PAGES.withdraw_advice());
        }
    }

    /// Bounds what the heap holds from the operating system plus what it has forwarded, which is
    /// [`Stats::held_bytes`](crate::Stats::held_bytes). `None`, the default, is no limit.
    ///
    /// A request fails only if it does not fit once every cache and all vacant memory have gone back.
    /// A shrink never fails for the limit, and may pass it by the new block. A limit below what is live
    /// frees nothing, but requests fail until enough has been freed, unless a free block of their size
    /// is at hand. Free pages between live blocks count against the limit even after
    /// [`trim`](Self::trim), since using them needs no permission.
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
        PAGES.limit.0.set(bytes.unwrap_or(Limit::NONE));
        if PAGES.limit.0.room().is_none() {
            reclaim::after_taking_back(|| ());
            reclaim::release_vacant();
        }
    }

    /// What [`set_limit`](Self::set_limit) last set.
    pub fn limit(&self) -> Option<usize> {
        PAGES.limit.0.bytes()
    }

    /// Chooses a function to call before a request is refused under a limit. It gets the request's
    /// layout, and the request is tried once more when it returns. So it can write a profile, free
    /// memory or raise the limit.
    ///
    /// It runs on the requesting thread, and can run on several at once. The allocator holds no lock
    /// then, but the program may hold its own. It is not called for its own requests, which do not
    /// count against the limit unless they are above 128 MiB (16 MiB on 32-bit targets). If it panics,
    /// the process aborts.
    ///
    /// ```
    /// #[global_allocator]
    /// static GLOBAL: blockpool::PoolAlloc = blockpool::PoolAlloc::new();
    ///
    /// fn main() {
    ///     GLOBAL.set_limit(Some(64 << 20));
    ///     GLOBAL.set_on_limit(Some(|request| {
    ///         eprintln!("{} bytes do not fit:\n{}", request.size(), GLOBAL.stats());
    ///         GLOBAL.set_limit(Some(256 << 20));
    ///     }));
    ///     assert!(Vec::<u8>::new().try_reserve(100 << 20).is_ok());
    /// }
    /// ```
    pub fn set_on_limit(&self, handler: Option<fn(Layout)>) {
        refusal::set_handler(handler);
    }

    /// Starts a thread that gives memory back, even while the program sleeps. Without it, the program's
    /// own threads do that in the course of allocating and freeing.
    ///
    /// There is at most one such thread, which does not wake while there is nothing to release. A
    /// child of `fork` does not inherit it, and can start its own. On Unix it is stopped when its
    /// library is unloaded, and on Windows it keeps the library loaded.
    ///
    /// # Errors
    /// If the operating system refuses the thread.
    pub fn start_background_release(&self) -> io::Result<()> {
        reclaim::prepare_for_unload();
        HEAP.background.start(thread::sweep_until_stopped)
    }

    inspection_methods!();
}
