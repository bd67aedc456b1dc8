//! The allocator that follows from a pool: each operation's fast path, beside its slow one.

use core::alloc::Layout;
use core::ptr::NonNull;

use super::fallback;
use super::pooled::{Place, Pooled, Request, Served};
use super::raw::{Interface, RawAlloc, Zeroing, deallocate_outlined};
use crate::block::{Block, annotate, unlikely};
use crate::report::Fault;

/// The part of a block that its new owner may use.
#[inline(always)]
fn usable(block: Block, block_size: usize, layout: Layout, via: Interface) -> NonNull<[u8]> {
    // A memory checker should see an overrun into the slack.
    let exact = via == Interface::GlobalAlloc || annotate::ACTIVE;
    NonNull::slice_from_raw_parts(block.start(), if exact { layout.size() } else { block_size })
}

/// Marks a block that was just taken as allocated.
#[inline(always)]
pub(crate) fn hand_out(pool: &impl Pooled, memory: NonNull<[u8]>) -> NonNull<[u8]> {
    annotate::allocated(|| pool.owner(Block::new(memory.cast())), memory.cast(), memory.len());
    memory
}

/// `Pooled::give`, with the block marked as free before another thread can take it.
///
/// # Safety
/// As for `Pooled::give`.
#[inline(always)]
pub(crate) unsafe fn give_back<P: Pooled>(
    pool: &P,
    address: usize,
    class: Option<P::Class>,
) -> Result<Place, Fault> {
    if annotate::ACTIVE
        && let (Some(class), Place::Pooled(block)) = (class, pool.locate(address, class)?)
    {
        annotate::freed(|| pool.owner(block), block.start(), pool.block_size(class));
    }
    // SAFETY: passed on to the caller.
    unsafe { pool.give(address, class) }
}

/// Gives a refused request a last try, and counts a second refusal as a failure.
#[inline(always)]
fn persist<T>(
    pool: &impl Pooled,
    request: Request,
    attempt: impl Fn(Request) -> Option<T>,
) -> Option<T> {
    #[cold]
    #[inline(never)]
    fn retry<T>(
        pool: &impl Pooled,
        request: Request,
        attempt: impl Fn(Request) -> Option<T>,
    ) -> Option<T> {
        pool.retry(request, attempt).or_else(|| {
            pool.ledger().count_failure();
            None
        })
    }
    attempt(request).or_else(|| retry(pool, request, attempt))
}

/// # Safety
/// The block has that size, and was just taken for this request.
#[inline(always)]
unsafe fn prepare<P: Pooled>(
    pool: &P,
    (Served { block, stale }, block_size): (Served, usize),
    request: Request,
    via: Interface,
) -> NonNull<[u8]> {
    let memory = hand_out(pool, usable(block, block_size, request.layout, via));
    // To a memory checker, bytes are defined only once they are written.
    let stale = if annotate::ACTIVE { 0..usize::MAX } else { stale };
    let end = stale.end.min(memory.len());
    // SAFETY: the block is the caller's.
    unsafe {
        request
            .zeroing
            .apply(NonNull::slice_from_raw_parts(block.start(), end), stale.start.min(end))
    };
    memory
}

/// One try at a new block.
///
/// # Safety
/// The size is not zero.
#[inline(never)]
unsafe fn allocate<P: Pooled>(pool: &P, request: Request, via: Interface) -> Option<NonNull<[u8]>> {
    if let Some(class) = pool.class_of(request.layout) {
        if let Some(served) = pool.take(class, request) {
            // SAFETY: the block was just taken.
            return Some(unsafe { prepare(pool, (served, pool.block_size(class)), request, via) });
        }
        if !P::SPILLS {
            return None;
        }
    }
    // SAFETY: passed on to the caller.
    unsafe { fallback::allocate(pool, request) }
}

/// Resizes a pooled block where it is, if that can be done.
///
/// # Safety
/// As for `RawAlloc::reallocate`, of a block that has passed the checks.
#[inline(always)]
unsafe fn resize_in_place<P: Pooled>(
    pool: &P,
    (block, class): (Block, P::Class),
    (old, new): (Layout, Layout),
    via: Interface,
) -> Option<NonNull<[u8]>> {
    let new_class = pool.class_of(new).filter(|_| block.address() & (new.align() - 1) == 0)?;
    // A checker must not see a block shrink before that is certain, nor after its end is another's.
    let may_resize = !annotate::ACTIVE || new.size() >= old.size();
    // SAFETY: passed on to the caller.
    if new_class != class && !(may_resize && unsafe { pool.resize(block, class, new_class) }) {
        return None;
    }
    let size = pool.block_size(new_class);
    annotate::resized(|| pool.owner(block), block.start(), (old.size(), new.size()), size);
    Some(usable(block, size, new, via))
}

/// # Safety
/// As for `RawAlloc::reallocate`.
#[inline(always)]
unsafe fn reallocate<P: Pooled>(
    pool: &P,
    ptr: *mut u8,
    old: Layout,
    new: Layout,
    via: Interface,
) -> Option<NonNull<[u8]>> {
    let class = pool.class_of(old);
    let checked = pool.locate(ptr.addr(), class).and_then(|place| match (place, class) {
        (Place::Pooled(block), Some(class)) => Ok(Some((block, class))),
        _ => fallback::admit(pool, ptr.addr(), old).map(|()| None),
    });
    let pooled = checked.map_err(|fault| pool.ledger().reject(fault, Some(old))).ok()?;
    let ptr = pooled.map_or(ptr, |(block, _)| block.start().as_ptr());
    let request = Request { old_size: old.size(), ..Request::new(new, Zeroing::Uninitialised) };
    let adopted_as = pool.class_of(new).filter(|_| new.size() <= P::LARGEST_ADOPTED);
    // A block of the fallback's moves into the pool if it can, but shrinking must not need room.
    let may_stay = pooled.is_none()
        && old.align() == new.align()
        && (adopted_as.is_none() || new.size() <= old.size() && !P::OWNS_ITS_CLASSES);
    // SAFETY: the checks have passed, and a refused attempt leaves the block as it was. A block that
    // was just taken is another.
    persist(pool, request, |request| unsafe {
        if let Some(memory) = pooled.and_then(|it| resize_in_place(pool, it, (old, new), via)) {
            return Some(memory);
        }
        let moved = if !may_stay {
            pool.allocate_fast(new, request.zeroing, via)
                .or_else(|| allocate(pool, request, via))?
        } else if let Some(class) = adopted_as
            && let Some(served) = pool.take(class, request)
        {
            prepare(pool, (served, pool.block_size(class)), request, via)
        } else {
            return fallback::reallocate(pool, ptr, old, request);
        };
        // This is part of the try, so that no other request is judged while the limit is overdrawn.
        pool.move_contents(ptr, moved.cast().as_ptr(), request);
        pool.deallocate(ptr, old, via);
        Some(moved)
    })
}

// SAFETY: pooled blocks are sound by `Pooled`'s contract, and the rest by the fallback's. A forwarded
// block's returned size is the requested one, so it comes back with the layout that it was made with.
unsafe impl<P: Pooled> RawAlloc for P {
    #[inline(always)]
    unsafe fn allocate_fast(
        &self,
        layout: Layout,
        zeroing: Zeroing,
        via: Interface,
    ) -> Option<NonNull<[u8]>> {
        let (class, size) = self.cached_class(layout)?;
        let block = self.pop(class)?;
        // SAFETY: the block was just taken.
        Some(unsafe { prepare(self, (block.into(), size), Request::new(layout, zeroing), via) })
    }

    #[inline(always)]
    unsafe fn allocate_slow(
        &self,
        layout: Layout,
        zeroing: Zeroing,
        via: Interface,
    ) -> Option<NonNull<[u8]>> {
        // SAFETY: passed on to the caller.
        persist(self, Request::new(layout, zeroing), |request| unsafe {
            allocate(self, request, via)
        })
    }

    #[inline(always)]
    unsafe fn deallocate_fast(&self, ptr: *mut u8, layout: Layout) -> bool {
        // SAFETY: passed on to the caller.
        let push = |(class, _)| unsafe { self.push(ptr.addr(), class) };
        !annotate::ACTIVE && self.cached_class(layout).is_some_and(push)
    }

    #[inline(always)]
    unsafe fn deallocate_slow(&self, ptr: *mut u8, layout: Layout, _via: Interface) {
        // SAFETY: the caller gives the block up, and one outside the pool is the fallback's.
        let outcome = unsafe {
            give_back(self, ptr.addr(), self.class_of(layout)).and_then(|place| match place {
                Place::Pooled(_) => Ok(()),
                Place::Foreign => fallback::admit(self, ptr.addr(), layout)
                    .map(|()| fallback::deallocate(self, ptr, layout)),
            })
        };
        if let Err(fault) = outcome {
            self.ledger().reject(fault, Some(layout));
        }
    }

    #[inline(always)]
    unsafe fn reallocate_fast(
        &self,
        ptr: *mut u8,
        old: Layout,
        new: Layout,
        via: Interface,
    ) -> Option<NonNull<[u8]>> {
        let ((from, _), (to, size)) = (self.cached_class(old)?, self.cached_class(new)?);
        let block = self.peek(ptr.addr(), from).filter(|_| !annotate::ACTIVE)?;
        if from == to {
            return Some(usable(block, size, new, via));
        }
        let moved = self.pop(to)?;
        // SAFETY: the old block has passed the checks and the new one was just taken, so they are
        // disjoint, and each holds the smaller size. The caller gives the old one up.
        unsafe {
            block.start().copy_to_nonoverlapping(moved.start(), old.size().min(new.size()));
            if !self.push(ptr.addr(), from) {
                unlikely();
                deallocate_outlined(ptr, old.size(), old.align(), self, via);
            }
        }
        Some(usable(moved, size, new, via))
    }

    #[inline(never)]
    unsafe fn reallocate_slow(
        &self,
        ptr: *mut u8,
        old: Layout,
        new: Layout,
        via: Interface,
    ) -> Option<NonNull<[u8]>> {
        // SAFETY: passed on to the caller.
        unsafe { reallocate(self, ptr, old, new, via) }
    }
}
