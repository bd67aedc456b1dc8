//! What the owned pools have that the heap has not.

use super::classed::ClassedPool;
use super::fixed::{FixedPool, Threading};
use crate::pool::backing::Backing;
use crate::pool::exclusion::Exclusion;

/// A pool whose blocks belong to one value.
pub trait OwnedPool {
    fn reset(&mut self);
}

impl<P: Threading, B: Backing> OwnedPool for FixedPool<P, B> {
    fn reset(&mut self) {
        self.reset();
    }
}

impl<P: Exclusion, B: Backing> OwnedPool for ClassedPool<P, B> {
    fn reset(&mut self) {
        self.reset();
    }
}
