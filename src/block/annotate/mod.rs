//! Tells Valgrind and AddressSanitizer which pooled bytes a program may touch.
//!
//! Without the `valgrind` and `asan` features every function here compiles to nothing. None of them
//! reads or writes the memory it is told about.

mod asan;
mod valgrind;

use core::ptr::NonNull;

pub(crate) const ACTIVE: bool = asan::ACTIVE || valgrind::ACTIVE;

/// Names a chunk, by the address of its bookkeeping. The process-wide heap's blocks name none.
#[derive(Clone, Copy)]
pub struct Owner(pub(crate) NonNull<u8>);

/// Looks a block's owner up only for the checker that needs it.
#[inline(always)]
fn for_valgrind(owner: impl FnOnce() -> Option<Owner>) -> Option<Owner> {
    if valgrind::ACTIVE { owner() } else { None }
}

/// A chunk's block area starts out holding no block.
#[inline(always)]
pub(crate) fn area_acquired(owner: Owner, start: NonNull<u8>, len: usize) {
    asan::add_root(start, len);
    valgrind::create_pool(owner);
    hide(start, len);
}

/// The area is about to go back to its source, along with any leaked block in it.
#[inline(always)]
pub(crate) fn area_released(owner: Owner, start: NonNull<u8>, len: usize) {
    valgrind::destroy_pool(owner);
    expose(start, len);
    asan::remove_root(start, len);
}

#[inline(always)]
pub(crate) fn allocated(owner: impl FnOnce() -> Option<Owner>, start: NonNull<u8>, size: usize) {
    asan::unpoison(start, size);
    valgrind::allocated(for_valgrind(owner), start, size);
}

#[inline(always)]
pub(crate) fn resized(
    owner: impl FnOnce() -> Option<Owner>,
    start: NonNull<u8>,
    (old_size, new_size): (usize, usize),
    block_size: usize,
) {
    asan::poison(start, block_size);
    asan::unpoison(start, new_size);
    valgrind::resized(for_valgrind(owner), start, old_size, new_size);
}

#[inline(always)]
pub(crate) fn freed(owner: impl FnOnce() -> Option<Owner>, start: NonNull<u8>, block_size: usize) {
    asan::poison(start, block_size);
    valgrind::freed(for_valgrind(owner), start);
}

/// Puts memory out of the program's reach.
#[inline(always)]
pub(crate) fn hide(start: NonNull<u8>, len: usize) {
    valgrind::make_inaccessible(start, len);
    asan::poison(start, len);
}

/// Brings memory back within reach, with nothing in it.
#[inline(always)]
pub(crate) fn expose(start: NonNull<u8>, len: usize) {
    asan::unpoison(start, len);
    valgrind::make_undefined(start, len);
}

/// Lets the allocator itself touch memory that is free or hidden.
#[inline(always)]
pub(crate) fn with_access<R>(start: NonNull<u8>, len: usize, access: impl FnOnce() -> R) -> R {
    asan::unpoison(start, len);
    valgrind::make_defined(start, len);
    let result = access();
    hide(start, len);
    result
}
