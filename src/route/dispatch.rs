//! The allocator that follows from a pool: each operation's fast path, beside its slow one.

use core::alloc::Layout;
use core::ptr::NonNull;

use super::fallback;
use super::pooled::{Place, Pooled};
use super::raw::{Interface, RawAlloc, Zeroing};
use crate::block::{Block, annotate};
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
/// The block is of the class, and was just taken for this layout.
#[inline(always)]
unsafe fn prepare<P: Pooled>(
    pool: &P,
    (block, class): (Block, P::Class),
    layout: Layout,
    zeroing: Zeroing,
    via: Interface,
) -> NonNull<[u8]> {
    let memory = hand_out(pool, usable(block, pool.block_size(class), layout, via));
    // SAFETY: the block is the caller's.
    unsafe { zeroing.apply(memory, 0) };
    memory
}

/// The fast path for the classes that are not inlined.
///
/// # Safety
/// The size is not zero.
#[cold]
#[inline(never)]
unsafe fn allocate_outlined<P: Pooled>(
    layout: Layout,
    pool: &P,
    zeroing: Zeroing,
    via: Interface,
) -> Option<NonNull<[u8]>> {
    // SAFETY: the block was just taken, and the size is not zero.
    unsafe {
        if let Some(class) = pool.class_of(layout)
            && let Some(block) = pool.take_fast(class)
        {
            return Some(prepare(pool, (block, class), layout, zeroing, via));
        }
        allocate_slow(layout, pool, zeroing, via)
    }
}

/// # Safety
/// The size is not zero.
#[cold]
#[inline(never)]
unsafe fn allocate_slow<P: Pooled>(
    layout: Layout,
    pool: &P,
    zeroing: Zeroing,
    via: Interface,
) -> Option<NonNull<[u8]>> {
    persist(pool, || {
        if let Some(class) = pool.class_of(layout) {
            if let Some(block) = pool.take(class) {
                // SAFETY: the block was just taken.
                return Some(unsafe { prepare(pool, (block, class), layout, zeroing, via) });
            }
            if !P::SPILLS {
                return None;
            }
        }
        // SAFETY: passed on to the caller.
        unsafe { fallback::allocate(pool, layout, zeroing) }
    })
}

/// Frees by the fast path if it can, and otherwise calls `slow`.
///
/// A size known at compile time leaves one arm of this, which the compiler inlines. With all three
/// it makes a call instead, and that is meant: inlined into every drop, the fast path pushes small
/// functions such as `BTreeMap`'s over their own inlining limit, which costs more than the call.
///
/// # Safety
/// As for `RawAlloc::deallocate`.
#[inline(always)]
pub(crate) unsafe fn deallocate_or<P: Pooled>(
    pool: &P,
    ptr: *mut u8,
    layout: Layout,
    slow: impl Fn(*mut u8, Layout) + Copy,
) {
    #[cold]
    #[inline(never)]
    fn outlined<C>(ptr: *mut u8, layout: Layout, class: C, free: impl Fn(*mut u8, Layout, C)) {
        free(ptr, layout, class);
    }
    let free = move |ptr: *mut u8, layout, class| {
        // SAFETY: passed on to the caller.
        if annotate::ACTIVE || !unsafe { pool.give_fast(ptr.addr(), class) } {
            slow(ptr, layout);
        }
    };
    if let Some(class) = pool.inlined_class(layout) {
        free(ptr, layout, class);
    } else if let Some(class) = pool.class_of(layout) {
        outlined(ptr, layout, class, free);
    } else {
        outlined(ptr, layout, (), move |ptr, layout, ()| slow(ptr, layout));
    }
}

/// # Safety
/// As for `RawAlloc::deallocate`.
#[cold]
#[inline(never)]
unsafe fn deallocate_slow<P: Pooled>(ptr: *mut u8, layout: Layout, pool: &P) {
    // SAFETY: the caller gives the block up, and one outside the pool is the fallback's.
    let outcome = unsafe {
        give_back(pool, ptr.addr(), pool.class_of(layout)).and_then(|place| match place {
            Place::Pooled(_) => Ok(()),
            Place::Foreign => fallback::admit(pool, ptr.addr(), layout)
                .map(|()| fallback::deallocate(pool, ptr, layout)),
        })
    };
    if let Err(fault) = outcome {
        pool.ledger().reject(fault, Some(layout));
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
    if pool.inlined_class(new).or_else(|| pool.class_of(new)) == Some(class) {
        let sizes = (old.size(), new.size());
        annotate::resized(|| pool.owner(block), block.start(), sizes, pool.block_size(class));
        return Some(usable(block, pool.block_size(class), new, via));
    }
    // SAFETY: passed on to the caller.
    unsafe {
        let ptr = block.start().as_ptr();
        let moved = pool.allocate_copy(ptr, old, new, via)?;
        if annotate::ACTIVE || !pool.put_fast(block, class) {
            deallocate_slow(ptr, old, pool);
        }
        Some(moved)
    }
}

/// # Safety
/// As for `RawAlloc::reallocate`.
#[cold]
#[inline(never)]
unsafe fn reallocate_slow<P: Pooled>(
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
    // SAFETY: the block is the fallback's, and a refused attempt leaves it so.
    unsafe {
        if old.align() == new.align() && pool.class_of(new).is_none() {
            persist(pool, || fallback::reallocate(pool, ptr, old, new))
        } else {
            pool.relocate(ptr, old, new, via)
        }
    }
}

// SAFETY: pooled blocks are sound by `Pooled`'s contract, and the rest by the fallback's. A forwarded
// block's returned size is the requested one, so it comes back with the layout that it was made with.
unsafe impl<P: Pooled> RawAlloc for P {
    #[inline(always)]
    unsafe fn allocate(
        &self,
        layout: Layout,
        zeroing: Zeroing,
        via: Interface,
    ) -> Option<NonNull<[u8]>> {
        // SAFETY: the block was just taken, and the size is not zero.
        unsafe {
            if let Some(class) = self.inlined_class(layout)
                && let Some(block) = self.take_fast(class)
            {
                return Some(prepare(self, (block, class), layout, zeroing, via));
            }
            allocate_outlined(layout, self, zeroing, via)
        }
    }

    #[inline(always)]
    unsafe fn deallocate(&self, ptr: *mut u8, layout: Layout, _via: Interface) {
        // SAFETY: passed on to the caller.
        unsafe {
            deallocate_or(self, ptr, layout, move |ptr, layout| deallocate_slow(ptr, layout, self))
        }
    }

    #[inline]
    unsafe fn reallocate(
        &self,
        ptr: *mut u8,
        old: Layout,
        new: Layout,
        via: Interface,
    ) -> Option<NonNull<[u8]>> {
        // SAFETY: the caller's promise, and the checks have passed.
        unsafe {
            if let Some(class) = self.inlined_class(old)
                && let Some(block) = self.locate_fast(ptr.addr(), class)
            {
                return reallocate_pooled(self, (block, class), old, new, via);
            }
            reallocate_slow(self, ptr, old, new, via)
        }
    }
}
