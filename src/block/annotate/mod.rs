//! Tells Valgrind and AddressSanitizer which pooled bytes a program may touch.
//!
//! Without the `valgrind` and `asan` features every function here compiles to nothing. None of them
//! reads or writes the memory it is told about.

mod asan;
mod valgrind;

use core::ptr::NonNull;

pub(crate) const ACTIVE: bool = asan::ACTIVE || valgrind::ACTIVE;

/// A chunk's block area starts out holding no block.
#[inline(always)]
pub(crate) fn area_acquired(start: NonNull<u8>, len: usize) {
    asan::add_root(start, len);
    asan::poison(start, len);
    valgrind::create_pool(start, len);
}

/// The area is about to go back to its source, along with any leaked block in it.
#[inline(always)]
pub(crate) fn area_released(start: NonNull<u8>, len: usize) {
    valgrind::destroy_pool(start, len);
    asan::unpoison(start, len);
    asan::remove_root(start, len);
}

#[inline(always)]
pub(crate) fn allocated(start: NonNull<u8>, size: usize) {
    asan::unpoison(start, size);
    valgrind::allocated(start, size);
}

#[inline(always)]
pub(crate) fn resized(start: NonNull<u8>, old_size: usize, new_size: usize, block_size: usize) {
    asan::poison(start, block_size);
    asan::unpoison(start, new_size);
    valgrind::resized(start, old_size, new_size);
}

#[inline(always)]
pub(crate) fn freed(start: NonNull<u8>, block_size: usize) {
    asan::poison(start, block_size);
    valgrind::freed(start);
}

/// Puts part of an allocated block out of the program's reach.
#[inline(always)]
pub(crate) fn hide(start: NonNull<u8>, len: usize) {
    valgrind::make_inaccessible(start, len);
    asan::poison(start, len);
}

/// Brings part of an allocated block back within reach, with nothing in it.
#[cfg(feature = "std")]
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
