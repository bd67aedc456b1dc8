//! What the owned pools have that the heap has not.

use super::fixed::{FixedPool, Threading};
use crate::memory::backing::Backing;

/// A pool whose blocks belong to one value.
pub trait OwnedPool {
    fn reset(&mut self);
}

impl<P: Threading, B: Backing> OwnedPool for FixedPool<P, B> {
    fn reset(&mut self) {
        self.reset();
    }
}
