//! A pointer to a block.

use core::ptr::NonNull;

/// The start of a pooled block.
///
/// Invariant: the pointer has its chunk's provenance. Holding one says nothing about who owns it.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
#[repr(transparent)]
pub struct Block(NonNull<u8>);

impl Block {
    #[inline(always)]
    pub(crate) const fn new(start: NonNull<u8>) -> Self {
        Self(start)
    }

    #[inline(always)]
    pub(crate) const fn start(self) -> NonNull<u8> {
        self.0
    }

    #[inline(always)]
    pub(crate) fn address(self) -> usize {
        self.0.addr().get()
    }
}
