//! The atomics of `FixedPool`, which its model tests swap for loom's.

#[cfg(not(blockpool_loom))]
pub(super) use core::sync::atomic::{AtomicPtr, AtomicUsize};
#[cfg(all(not(blockpool_loom), target_has_atomic = "64"))]
pub(super) use core::sync::atomic::{AtomicU32, AtomicU64};

#[cfg(blockpool_loom)]
pub(super) use loom::sync::atomic::{AtomicPtr, AtomicU32, AtomicU64, AtomicUsize};

/// An atomic that a `const` constructor sets, to a value that under loom must be zero.
#[cfg(not(blockpool_loom))]
pub(super) type Zeroed<A> = A;

/// Loom's atomics are not `const`, so this one is made on first use, which a model must make
/// before it starts a thread.
#[cfg(blockpool_loom)]
pub(super) struct Zeroed<A>(std::sync::OnceLock<A>);

#[cfg(blockpool_loom)]
impl<A> Zeroed<A> {
    pub(super) const fn new(_zero: impl Copy) -> Self {
        Self(std::sync::OnceLock::new())
    }
}

#[cfg(blockpool_loom)]
impl<A: Default> core::ops::Deref for Zeroed<A> {
    type Target = A;

    fn deref(&self) -> &A {
        self.0.get_or_init(A::default)
    }
}
