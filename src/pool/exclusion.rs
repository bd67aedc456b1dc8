//! Threading policies that keep threads apart: by type, or with a lock.

use core::cell::Cell;
use core::marker::PhantomData;

use crate::memory::Lock;

/// The threading policy of a pool that one thread uses at a time. The pool is `Send`, not `Sync`.
#[derive(Debug)]
pub enum Local {}

/// The threading policy of a pool that threads share behind a lock.
#[derive(Debug)]
pub enum Locked {}

pub trait Exclusion {
    type Gate: Send;
    const OPEN: Self::Gate;
    const SHARED: bool;
    fn pass<R>(gate: &Self::Gate, section: impl FnOnce() -> R) -> R;
}

impl Exclusion for Local {
    type Gate = PhantomData<Cell<()>>;
    const OPEN: Self::Gate = PhantomData;
    const SHARED: bool = false;

    #[inline(always)]
    fn pass<R>(_: &Self::Gate, section: impl FnOnce() -> R) -> R {
        section()
    }
}

impl Exclusion for Locked {
    type Gate = Lock<()>;
    #[expect(clippy::declare_interior_mutable_const, reason = "each use must be a new lock")]
    const OPEN: Self::Gate = Lock::new(());
    const SHARED: bool = true;

    #[inline(always)]
    fn pass<R>(gate: &Self::Gate, section: impl FnOnce() -> R) -> R {
        let _guard = gate.lock();
        section()
    }
}

/// A value that one thread sees at a time. It keeps its state in cells, so `Local` needs no flag.
pub struct Guarded<P: Exclusion, T> {
    gate: P::Gate,
    value: T,
}

// SAFETY: `with` is the only way to the value, and holds the lock.
unsafe impl<T: Send> Sync for Guarded<Locked, T> {}

impl<P: Exclusion, T> Guarded<P, T> {
    pub(crate) const fn new(value: T) -> Self {
        Self { gate: P::OPEN, value }
    }

    /// `section` must not call the user's code or another allocator.
    #[inline(always)]
    pub(crate) fn with<R>(&self, section: impl FnOnce(&T) -> R) -> R {
        P::pass(&self.gate, || section(&self.value))
    }
}
