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

/// Tries again after releasing memory, and counts a second refusal as a failure.
#[inline(always)]
fn persist<T>(pool: &impl Pooled, attempt: impl Fn() -> Option<T>) -> Option<T> {
    let mut reclaimed = false;
    loop {
        if let Some(result) = attempt() {
            return Some(result);
        }
        if reclaimed {
            pool.ledger().count_failure();
            return None;
        }
        pool.reclaim();
        reclaimed = true;
    }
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

/// # Safety
/// The size is not zero.
#[inline(never)]
unsafe fn allocate<P: Pooled>(pool: &P, request: Request, via: Interface) -> Option<NonNull<[u8]>> {
    persist(pool, || {
        if let Some(class) = pool.class_of(request.layout) {
            if let Some(served) = pool.take(class, request) {
                // SAFETY: the block was just taken.
                return Some(unsafe {
                    prepare(pool, (served, pool.block_size(class)), request, via)
                });
            }
            if !P::SPILLS {
                return None;
            }
        }
        // SAFETY: passed on to the caller.
        unsafe { fallback::allocate(pool, request) }
    })
}

/// Reallocates by allocating, copying and freeing.
///
/// # Safety
/// As for `RawAlloc::reallocate`, and the pointer has passed the checks.
#[inline(always)]
unsafe fn relocate<P: Pooled>(
    pool: &P,
    ptr: *mut u8,
    old: Layout,
    new: Layout,
    via: Interface,
) -> Option<NonNull<[u8]>> {
    let request = Request { layout: new, zeroing: Zeroing::Uninitialised, old_size: old.size() };
    // SAFETY: both blocks are live and so disjoint, and each holds the smaller size.
    unsafe {
        let cached = pool.allocate_fast(new, request.zeroing, via);
        let moved = cached.or_else(|| allocate(pool, request, via))?;
        ptr.copy_to_nonoverlapping(moved.cast().as_ptr(), old.size().min(new.size()));
        pool.deallocate(ptr, old, via);
        pool.note_copied(old.size().min(new.size()));
        Some(moved)
    }
}

/// # Safety
/// As for `RawAlloc::reallocate`, of a block that has passed the checks.
#[inline(always)]
unsafe fn reallocate_pooled<P: Pooled>(
    pool: &P,
    (block, class): (Block, P::Class),
    old: Layout,
    new: Layout,
    via: Interface,
) -> Option<NonNull<[u8]>> {
    // SAFETY: passed on to the caller.
    unsafe {
        if let Some(new_class) = pool.class_of(new)
            && block.address() & (new.align() - 1) == 0
            && (new_class == class || resize(pool, block, (class, new_class), (old, new)))
        {
            let size = pool.block_size(new_class);
            if new_class == class {
                let sizes = (old.size(), new.size());
                annotate::resized(|| pool.owner(block), block.start(), sizes, size);
            }
            return Some(usable(block, size, new, via));
        }
        relocate(pool, block.start().as_ptr(), old, new, via)
    }
}

/// `Pooled::resize`, with a memory checker told of it while the block has all the memory concerned.
///
/// # Safety
/// As for `Pooled::resize`. The layouts are of those classes.
#[inline(always)]
unsafe fn resize<P: Pooled>(
    pool: &P,
    block: Block,
    (old_class, new_class): (P::Class, P::Class),
    (old, new): (Layout, Layout),
) -> bool {
    // A block must not be marked as shrunk before that is certain, nor after its end is another's.
    if annotate::ACTIVE && new.size() < old.size() {
        return false;
    }
    // SAFETY: passed on to the caller.
    let is_resized = unsafe { pool.resize(block, old_class, new_class) };
    if is_resized {
        let sizes = (old.size(), new.size());
        annotate::resized(|| pool.owner(block), block.start(), sizes, pool.block_size(new_class));
    }
    is_resized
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
    let checked = match (pool.locate(ptr.addr(), class), class) {
        (Ok(Place::Pooled(block)), Some(class)) => {
            // SAFETY: the caller's promise, and the checks have passed.
            return unsafe { reallocate_pooled(pool, (block, class), old, new, via) };
        }
        (Ok(_), _) => fallback::admit(pool, ptr.addr(), old),
        (Err(fault), _) => Err(fault),
    };
    if let Err(fault) = checked {
        pool.ledger().reject(fault, Some(old));
        return None;
    }
    let new_class = pool.class_of(new);
    // Shrinking must not need room, so a block that the pool cannot take in stays where it is.
    let may_stay = new_class.is_none() || (new.size() < old.size() && !P::OWNS_ITS_CLASSES);
    // SAFETY: the block is the fallback's, and a refused attempt leaves it so. A block that was just
    // taken is another, and both hold the new size, which is then the smaller.
    unsafe {
        if old.align() != new.align() || !may_stay {
            return relocate(pool, ptr, old, new, via);
        }
        let request = Request { old_size: old.size(), ..Request::new(new, Zeroing::Uninitialised) };
        if let Some(class) = new_class
            && let Some(served) = pool.take(class, request)
        {
            let moved = prepare(pool, (served, pool.block_size(class)), request, via);
            ptr.copy_to_nonoverlapping(moved.cast().as_ptr(), new.size());
            fallback::deallocate(pool, ptr, old);
            return Some(moved);
        }
        persist(pool, || fallback::reallocate(pool, ptr, old, new))
    }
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
        unsafe { allocate(self, Request::new(layout, zeroing), via) }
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
