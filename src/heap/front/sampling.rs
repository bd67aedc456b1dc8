//! Shows the profiler a sample of the program's blocks, without adding to the fast paths.
//!
//! An allocation that leaves the fast path for its own reasons gets a draw there. Of the others, the
//! pulse sends down a random one in N as a *candidate*, whose draw has N times the chance. Either
//! way, a block becomes a sample with the chance that one of its bytes is picked.
//!
//! A small sample is moved to a span of `Shard::SAMPLES`, whose blocks the fast path of a free
//! declines. So every free of a sample comes down here too.

use core::alloc::Layout;
use core::ptr::{self, NonNull};

use super::pool_alloc::PoolAlloc;
use super::state::{LISTS, PAGES, current, prepare_for_fork};
use super::thread::slow_path;
use super::{reclaim, refusal};
use crate::block::{SizeClass, Spacing, annotate};
use crate::heap::caches::candidates;
use crate::heap::trip::Shard;
use crate::profile::{Profile, ProfileOptions, at_exit, session};
use crate::route::{Interface, RawAlloc, Zeroing};
use crate::sample::{Odds, unwind};

impl PoolAlloc {
    /// Begins an empty heap profile, in place of any earlier one. All threads take part.
    ///
    /// ```
    /// use blockpool::{Measure, PoolAlloc, ProfileOptions};
    ///
    /// #[global_allocator]
    /// static GLOBAL: PoolAlloc = PoolAlloc::new();
    ///
    /// fn main() {
    ///     GLOBAL.start_profiling(ProfileOptions::new().interval(1));
    ///     let _bytes = std::hint::black_box(vec![1u8; 5000]);
    ///     let profile = GLOBAL.profile();
    ///     assert_eq!(profile.total(Measure::Live).bytes, 5000);
    ///     println!("{profile}");
    /// }
    /// ```
    ///
    /// There is one profile in a process. It has the blocks of every `PoolAlloc` and `DebugAlloc`.
    pub fn start_profiling(&self, options: ProfileOptions) {
        at_exit::start_if_asked();
        session::start(options);
        // That sends each thread down the slow path, where its pulse learns of the odds.
        reclaim::after_taking_back(|| ());
    }

    /// Takes no more samples. Frees are still followed, so a later profile shows what has survived.
    pub fn stop_profiling(&self) {
        at_exit::start_if_asked();
        session::stop();
    }

    /// The figures since profiling last started. They are empty if it never has.
    pub fn profile(&self) -> Profile {
        // Writing a profile allocates while forks wait, when it is too late to enrol.
        prepare_for_fork();
        session::profile()
    }
}

pub(crate) trait Profilable: RawAlloc {
    /// Whether it serves the heap's blocks. If not, it is not profiled.
    const IS_THE_HEAP: bool;
}

impl Profilable for PoolAlloc {
    const IS_THE_HEAP: bool = true;
}

/// An allocator as the program calls it. What it does inside, such as getting room for fenceposts,
/// is not seen.
#[repr(transparent)]
pub(crate) struct Profiled<A>(A);

#[inline(always)]
pub(crate) fn profiled<A>(allocator: &A) -> &Profiled<A> {
    // SAFETY: the wrapper is transparent.
    unsafe { &*ptr::from_ref(allocator).cast() }
}

#[inline(always)]
fn small_class(layout: Layout) -> Option<SizeClass> {
    (layout.size() <= SizeClass::SMALL_MAX)
        .then(|| SizeClass::of(layout, Spacing::Staggered, SizeClass::SMALL_MAX))?
}

/// The odds at which a block that has just been through the fast path becomes a sample, if it does.
#[inline(always)]
fn pick(layout: Layout) -> Option<Odds> {
    at_exit::start_if_asked();
    session::odds().filter(|&odds| {
        let is_candidate = current().pulse.take_candidate(odds);
        let boost = if is_candidate { candidates(odds).mean() } else { 1 };
        odds.picks_among(layout.size(), boost)
    })
}

/// Records a new block, and returns it in its new place.
///
/// # Safety
/// The memory is a block of this layout that the caller has just been given.
#[cold]
#[inline(never)]
unsafe fn sample(memory: NonNull<[u8]>, layout: Layout, odds: Odds) -> NonNull<[u8]> {
    // SAFETY: passed on to the caller.
    let Some(moved) = unwind::is_observed().then(|| unsafe { set_apart(memory, layout) }).flatten()
    else {
        return memory;
    };
    session::record(moved.addr().get(), layout.size(), odds);
    moved
}

/// Puts a block where the fast path cannot free it. `None` if there is no memory for that.
///
/// # Safety
/// As for `sample`.
unsafe fn set_apart(memory: NonNull<[u8]>, layout: Layout) -> Option<NonNull<[u8]>> {
    let (heap, address) = (PoolAlloc::new(), memory.addr().get());
    let Some(class) = small_class(layout).filter(|_| !annotate::ACTIVE) else {
        return Some(memory);
    };
    let Some(block) = PAGES.map.tag(address).and_then(|tag| tag.plain_block_at(address, class))
    else {
        return Some(memory);
    };
    // A new span would take room under the limit from other threads.
    if refusal::is_exempt(layout.size()) {
        return None;
    }
    let apart = slow_path(|_, trip| LISTS.fetch_one((Shard::SAMPLES, class), trip))?.block.start();
    // SAFETY: both blocks are live, of one class and the caller's, and the memory is part of one.
    unsafe {
        block.start().copy_to_nonoverlapping(apart, memory.len());
        heap.deallocate(block.start().as_ptr(), layout, Interface::GlobalAlloc);
    }
    Some(NonNull::slice_from_raw_parts(apart, memory.len()))
}

impl<A: Profilable> Profiled<A> {
    /// Each larger request gets a draw of its own, and each larger free is looked up.
    #[inline(always)]
    fn may_go_fast(layout: Layout) -> bool {
        !A::IS_THE_HEAP || small_class(layout).is_some()
    }

    /// A reallocation may not touch the cache at all, so each one gets a draw of its own.
    ///
    /// # Safety
    /// As for `sample`.
    #[inline(always)]
    unsafe fn draw_for(memory: NonNull<[u8]>, layout: Layout) -> NonNull<[u8]> {
        let picks = |odds: &Odds| A::IS_THE_HEAP && odds.picks_among(layout.size(), 1);
        let Some(odds) = session::odds().filter(picks) else { return memory };
        // SAFETY: passed on to the caller.
        unsafe { sample(memory, layout, odds) }
    }
}

// SAFETY: the blocks are the allocator's, or else the heap's in exchange for one of the same class.
unsafe impl<A: Profilable> RawAlloc for Profiled<A> {
    #[inline(always)]
    unsafe fn allocate_fast(
        &self,
        layout: Layout,
        zeroing: Zeroing,
        via: Interface,
    ) -> Option<NonNull<[u8]>> {
        // SAFETY: passed on to the caller.
        Self::may_go_fast(layout).then(|| unsafe { self.0.allocate_fast(layout, zeroing, via) })?
    }

    #[inline(always)]
    unsafe fn allocate_slow(
        &self,
        layout: Layout,
        zeroing: Zeroing,
        via: Interface,
    ) -> Option<NonNull<[u8]>> {
        // The allocator renews the pulse, so this comes first.
        let picked = if A::IS_THE_HEAP { pick(layout) } else { None };
        // SAFETY: passed on to the caller.
        unsafe {
            let memory = self.0.allocate(layout, zeroing, via)?;
            Some(if let Some(odds) = picked { sample(memory, layout, odds) } else { memory })
        }
    }

    #[inline(always)]
    unsafe fn deallocate_fast(&self, ptr: *mut u8, layout: Layout) -> bool {
        // SAFETY: passed on to the caller.
        Self::may_go_fast(layout) && unsafe { self.0.deallocate_fast(ptr, layout) }
    }

    #[inline(always)]
    unsafe fn deallocate_slow(&self, ptr: *mut u8, layout: Layout, via: Interface) {
        if A::IS_THE_HEAP {
            session::forget(ptr.addr());
        }
        // SAFETY: passed on to the caller.
        unsafe { self.0.deallocate(ptr, layout, via) }
    }

    #[inline(always)]
    unsafe fn reallocate_fast(
        &self,
        ptr: *mut u8,
        old: Layout,
        new: Layout,
        via: Interface,
    ) -> Option<NonNull<[u8]>> {
        if !(Self::may_go_fast(old) && Self::may_go_fast(new)) {
            return None;
        }
        // SAFETY: passed on to the caller, and a block that comes back has the new layout.
        unsafe {
            self.0.reallocate_fast(ptr, old, new, via).map(|memory| Self::draw_for(memory, new))
        }
    }

    #[inline(never)]
    unsafe fn reallocate_slow(
        &self,
        ptr: *mut u8,
        old: Layout,
        new: Layout,
        via: Interface,
    ) -> Option<NonNull<[u8]>> {
        // SAFETY: passed on to the caller, and a block that comes back has the new layout.
        unsafe {
            if !(A::IS_THE_HEAP && session::has_begun()) {
                return self.0.reallocate_slow(ptr, old, new, via);
            }
            let memory =
                session::reallocating(ptr.addr(), || self.0.reallocate(ptr, old, new, via))?;
            Some(Self::draw_for(memory, new))
        }
    }
}
