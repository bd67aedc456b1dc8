//! What stands behind a cache, and the last checks on blocks that go back to it.

use super::descriptor::Span;
use super::tag::Tag;
use crate::block::{FreeList, Run, SizeClass};
use crate::report::{Fault, FirstFault, MisuseKind};

/// How far a depot may go for blocks.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Reach {
    /// Only memory that it has used before and has at hand.
    AtHand,
    Anywhere,
}

/// Shelves and an arena, as one operation sees them. No method calls the user's code.
///
/// # Safety
/// `fetch` hands over blocks of the class, at most `want`. `tag` gives the address's own tag.
pub(crate) unsafe trait Depot {
    fn fetch(&self, class: SizeClass, want: usize, reach: Reach) -> Option<Run>;

    /// `None` outside the depot's chunks.
    fn tag(&self, address: usize) -> Option<&Tag>;

    /// # Safety
    /// Each span is the depot's and of `class`, and each run's blocks are its span's.
    unsafe fn take_back(&self, class: SizeClass, runs: impl Iterator<Item = (Span, Run)>);

    fn faults(&self) -> &FirstFault;

    /// Sends a list that should have `len` blocks of `class` home, and returns in how many runs.
    ///
    /// From the first sign of damage on, the blocks are leaked: their links cannot be trusted.
    fn flush(&self, class: SizeClass, list: FreeList, len: usize) -> usize {
        let mut homeward = Homeward { list, left: len, previous: 0 };
        let mut runs = 0;
        let next_run = || {
            let next = homeward.next_run(self, class).unwrap_or_else(|fault| {
                self.faults().note(fault);
                None
            });
            next.inspect(|_| runs += 1)
        };
        // SAFETY: `next_run` finds each span by its tag, and checks every block against it.
        unsafe { self.take_back(class, core::iter::from_fn(next_run)) };
        runs
    }
}

struct Homeward {
    list: FreeList,
    left: usize,
    /// The address of the last run, which is the best clue when a list ends too soon.
    previous: usize,
}

#[cold]
fn broken_link(address: usize) -> Fault {
    Fault::new(MisuseKind::BrokenLink, address)
}

/// Why a list should not have led to this address in pool memory.
#[cold]
fn stray(tag: &Tag, address: usize, class: SizeClass) -> Fault {
    match tag.locate(address, Some(class)) {
        Ok(_) => Fault::new(MisuseKind::ExcessFree, address),
        Err(fault) if fault.kind == MisuseKind::OffBoundary => broken_link(address),
        Err(fault) => fault,
    }
}

impl Homeward {
    #[inline(always)]
    fn next_run(
        &mut self,
        depot: &(impl Depot + ?Sized),
        class: SizeClass,
    ) -> Result<Option<(Span, Run)>, Fault> {
        let Some(first) = self.list.newest() else {
            return if self.left == 0 { Ok(None) } else { Err(broken_link(self.previous)) };
        };
        let address = first.address();
        let tag = depot.tag(address).ok_or_else(|| broken_link(address))?;
        let slots =
            tag.slots(class).filter(|_| self.left > 0).ok_or_else(|| stray(tag, address, class))?;
        let belongs = |address| slots.index_of(address).is_some();
        let run =
            self.list.pop_run(self.left, belongs).ok_or_else(|| stray(tag, address, class))?;
        self.left -= run.len();
        self.previous = address;
        // A block that was freed twice closes a loop, which the count has just cut short.
        if self.left == 0
            && let Some(extra) = self.list.newest().filter(|block| belongs(block.address()))
        {
            return Err(Fault::new(MisuseKind::DoubleFree, extra.address()));
        }
        // SAFETY: the run's blocks are out of the span that the tag describes.
        Ok(Some((unsafe { Span::of(tag) }, run)))
    }
}
