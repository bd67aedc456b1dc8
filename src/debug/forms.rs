//! The debugging form of each allocator, made the same way as the plain one.

use core::alloc::Layout;
use core::ptr::NonNull;

use super::debugging::Debugging;
use super::options::DebugOptions;
use super::record::{fenced, unfenced};
use super::tracking::{Claim, Found};
use crate::heap::PoolAlloc;
use crate::pool::backing::{Backing, System};
use crate::pool::{
    ClassedPool, Exhausted, FixedOptions, FixedPool, PoolError, PoolOptions, Threading,
};
use crate::pool::{Exclusion, Local, Locked};
use crate::report::MisuseKind;
use crate::route::{Interface, RawAlloc, Zeroing};

/// The debugging form of [`PoolAlloc`]. [`Debugging`] has its methods.
///
/// ```
/// #[global_allocator]
/// static GLOBAL: blockpool::DebugAlloc = blockpool::DebugAlloc::new();
///
/// fn main() {
///     let words = vec![String::from("checked"); 1000];
///     GLOBAL.check_fenceposts().unwrap();
/// }
/// ```
///
/// Each value keeps records of its own, and draws on the heap that all share.
pub type DebugAlloc = Debugging<PoolAlloc>;

/// The debugging form of [`Pool`](crate::Pool). [`Debugging`] has its methods.
pub type DebugPool<B = System> = Debugging<ClassedPool<Local, B>>;

/// The debugging form of [`SyncPool`](crate::SyncPool). [`Debugging`] has its methods.
pub type DebugSyncPool<B = System> = Debugging<ClassedPool<Locked, B>>;

/// The debugging form of [`FixedPool`], with as many blocks. [`Debugging`] has its methods.
pub type DebugFixedPool<P = Local, B = System> = Debugging<FixedPool<P, B>>;

impl DebugAlloc {
    /// An allocator with the default checks.
    pub const fn new() -> Self {
        Self::with_options(DebugOptions::new())
    }

    /// An allocator with these checks.
    pub const fn with_options(debug: DebugOptions) -> Self {
        Self::wrap(PoolAlloc::new(), debug)
    }

    /// Checks and lets go of all freed blocks, and then does [`PoolAlloc::trim`].
    pub fn trim(&self) -> usize {
        self.inner.released_during(|| {
            self.evict(usize::MAX);
            self.in_pool(|| self.inner.trim());
        })
    }

    /// See [`PoolAlloc::set_huge_pages`].
    pub fn set_huge_pages(&self, allowed: bool) {
        self.inner.set_huge_pages(allowed);
    }

    /// See [`PoolAlloc::set_limit`]. Fenceposts count towards the limit.
    pub fn set_limit(&self, bytes: Option<usize>) {
        self.in_pool(|| self.inner.set_limit(bytes));
    }

    /// See [`PoolAlloc::limit`].
    pub fn limit(&self) -> Option<usize> {
        self.inner.limit()
    }

    /// See [`PoolAlloc::set_on_limit`]. The layout includes the fenceposts. The handler may be called
    /// several times for one request, because the quarantine is given up in steps between the tries.
    pub fn set_on_limit(&self, handler: Option<fn(core::alloc::Layout)>) {
        self.inner.set_on_limit(handler);
    }

    /// See [`PoolAlloc::start_background_release`]. Freed blocks that are still being watched stay.
    ///
    /// # Errors
    /// If the operating system refuses the thread.
    pub fn start_background_release(&self) -> std::io::Result<()> {
        self.inner.start_background_release()
    }
}

impl Default for DebugAlloc {
    fn default() -> Self {
        Self::new()
    }
}

impl<P: Exclusion> Debugging<ClassedPool<P, System>> {
    /// An empty pool over the system allocator, with the default checks.
    pub const fn new() -> Self {
        Self::new_in(System)
    }

    /// An empty pool over the system allocator, with these options and checks.
    pub const fn with_options(options: PoolOptions, debug: DebugOptions) -> Self {
        Self::with_options_in(options, debug, System)
    }
}

impl<P: Exclusion> Default for Debugging<ClassedPool<P, System>> {
    fn default() -> Self {
        Self::new()
    }
}

impl<P: Exclusion, B: Backing> Debugging<ClassedPool<P, B>> {
    /// An empty pool over `backing`, with the default checks.
    pub const fn new_in(backing: B) -> Self {
        Self::with_options_in(PoolOptions::new(), DebugOptions::new(), backing)
    }

    /// An empty pool over `backing`, with these options and checks.
    pub const fn with_options_in(options: PoolOptions, debug: DebugOptions, backing: B) -> Self {
        Self::wrap(ClassedPool::with_options_in(options, backing), debug)
    }

    /// Checks and lets go of all freed blocks, and then does [`ClassedPool::trim`].
    pub fn trim(&self) -> usize {
        self.evict(usize::MAX);
        self.in_pool(|| self.inner.trim())
    }
}

impl DebugFixedPool {
    /// [`FixedPool::new`], with the default checks.
    ///
    /// # Errors
    /// See [`PoolError`].
    pub fn new(block: Layout, count: usize) -> Result<Self, PoolError> {
        Self::new_in(block, count, System)
    }
}

impl<B: Backing> DebugFixedPool<Local, B> {
    /// [`FixedPool::new_in`], with the default checks.
    ///
    /// # Errors
    /// See [`PoolError`].
    pub fn new_in(block: Layout, count: usize, backing: B) -> Result<Self, PoolError> {
        Self::with_options_in(FixedOptions::new(block, count), DebugOptions::new(), backing)
    }
}

impl<P: Threading> DebugFixedPool<P> {
    /// [`FixedPool::with_options`], with these checks.
    ///
    /// # Errors
    /// See [`PoolError`].
    pub fn with_options(options: FixedOptions, debug: DebugOptions) -> Result<Self, PoolError> {
        Self::with_options_in(options, debug, System)
    }

    /// [`FixedPool::lazy`], with these checks.
    #[track_caller]
    pub const fn lazy(options: FixedOptions, debug: DebugOptions) -> Self {
        Self::lazy_in(options, debug, System)
    }
}

/// The options of the pool inside a debugging one.
const fn with_fenceposts(mut options: FixedOptions) -> Result<FixedOptions, PoolError> {
    options.block = match fenced(options.block) {
        _ if options.block.size() == 0 => return Err(PoolError::ZeroSize),
        Some(envelope) => envelope,
        None => return Err(PoolError::Overflow),
    };
    Ok(options)
}

impl<P: Threading, B: Backing> DebugFixedPool<P, B> {
    /// [`FixedPool::with_options_in`], with these checks. Every block is tracked, whatever the
    /// sampling rate.
    ///
    /// # Errors
    /// See [`PoolError`].
    pub fn with_options_in(
        options: FixedOptions,
        debug: DebugOptions,
        backing: B,
    ) -> Result<Self, PoolError> {
        let inner = FixedPool::with_options_in(with_fenceposts(options)?, backing)?;
        Ok(Self::wrap(inner, debug.sample_one_in(1)))
    }

    /// [`FixedPool::lazy_in`], with these checks.
    #[track_caller]
    pub const fn lazy_in(options: FixedOptions, debug: DebugOptions, backing: B) -> Self {
        let inner = FixedPool::lazy_in(PoolError::or_panic(with_fenceposts(options)), backing);
        Self::wrap(inner, debug.sample_one_in(1))
    }

    /// See [`FixedPool::allocate_block`].
    ///
    /// # Errors
    /// If every block is in use and the pool may not grow, or its backing refuses.
    #[inline(never)]
    pub fn allocate_block(&self) -> Result<NonNull<u8>, Exhausted> {
        let layout = self.block_layout();
        // SAFETY: the size is not zero.
        let block = unsafe { self.allocate(layout, Zeroing::Uninitialised, Interface::Allocator) };
        block.map(NonNull::cast).ok_or(Exhausted)
    }

    /// See [`FixedPool::free_block`].
    ///
    /// # Errors
    /// If `ptr` is not a live block of this pool, and the misuse policy does not abort.
    ///
    /// # Safety
    /// If it is one, it is not used again.
    #[inline(never)]
    pub unsafe fn free_block(&self, ptr: *mut u8) -> Result<(), MisuseKind> {
        let claim = Claim { address: ptr.addr(), layout: None, via: Interface::Allocator };
        // SAFETY: passed on to the caller.
        match unsafe { self.free_tracked(claim) }? {
            Found::Tracked(()) => Ok(()),
            Found::Untracked => Err(MisuseKind::WrongPool),
        }
    }

    /// The layout that the pool was made with.
    pub fn block_layout(&self) -> Layout {
        unfenced(self.inner.block_layout())
    }

    /// The number of blocks in all chunks.
    pub fn capacity(&self) -> usize {
        self.inner.capacity()
    }

    /// [`FixedPool::metadata_bytes`] of the pool inside, without the fenceposts and records.
    pub fn metadata_bytes(&self) -> usize {
        self.inner.metadata_bytes()
    }

    /// Checks and lets go of all freed blocks, and then does [`FixedPool::trim`].
    pub fn trim(&mut self) -> usize {
        self.evict(usize::MAX);
        self.inner.trim()
    }
}
