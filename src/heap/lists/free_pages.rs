//! Releasing the free pages inside spans.
//!
//! A *search* gives each span with free blocks a turn. A span that has given no block between two turns
//! is idle, so the time between searches is the age at which its free pages go.

use super::state::Lists;
use crate::block::SizeClass;
use crate::heap::trip::{Shard, Step, Trip};
use crate::memory::atomic::Ordering::Relaxed;
use crate::memory::os;
use crate::span::{CentralList, Emptied};

/// Each hole breaks up a huge page, so a list is left alone unless this much and this part are free.
const WORTH_BYTES: usize = 256 << 10;
const WORTH_PART: usize = 8;

/// How far a search has come.
pub(in crate::heap) struct Search {
    /// Whether it takes the pages of every span, however recently used.
    is_thorough: bool,
    lists_done: usize,
    /// How many free blocks of the next list it has yet to see, once it has begun that.
    left: Option<usize>,
}

impl Search {
    pub(in crate::heap) const fn new(is_thorough: bool) -> Self {
        Self { is_thorough, lists_done: 0, left: None }
    }
}

impl Lists {
    fn is_worth_a_search(&self, (shard, class): (Shard, SizeClass)) -> bool {
        let shared = self.shared(shard, class);
        shared.searches_left.load(Relaxed) > 0
            && shared.free.load(Relaxed) * class.size() >= WORTH_BYTES
    }

    /// Whether a later search may release something.
    pub(in crate::heap) fn has_spare(&self) -> bool {
        self.all().any(|list| self.is_worth_a_search(list))
    }

    /// Goes on with a search. False if the step ended first.
    pub(in crate::heap) fn release_free_pages(
        &self,
        search: &mut Search,
        step: &mut Step,
        trip: &Trip,
    ) -> bool {
        for (shard, class) in self.all().skip(search.lists_done) {
            let shared = self.shared(shard, class);
            if let (made @ 1.., None) = (shared.made_lately.load(Relaxed), search.left) {
                shared.made_lately.store(made / 2, Relaxed);
            }
            let begin = |list: &CentralList| {
                shared
                    .searches_left
                    .store(shared.searches_left.load(Relaxed).saturating_sub(1), Relaxed);
                if list.free() >= list.capacity() / WORTH_PART { list.free() } else { 0 }
            };
            let left = search.left.get_or_insert_with(|| match search.is_thorough {
                true => shared.free.load(Relaxed),
                false if self.is_worth_a_search((shard, class)) => {
                    self.with_list(shard, class, begin)
                }
                false => 0,
            });
            // Spans that are done go to the back, so this ends whatever other threads do.
            while *left > 0 {
                if !step.has_time() {
                    return false;
                }
                let seen = self.give_a_turn(shard, class, !search.is_thorough, trip);
                *left = seen.map_or(0, |seen| left.saturating_sub(seen));
            }
            (search.lists_done, search.left) = (search.lists_done + 1, None);
        }
        true
    }

    /// Returns how many free blocks the list's next span has.
    fn give_a_turn(
        &self,
        shard: Shard,
        class: SizeClass,
        only_idle: bool,
        trip: &Trip,
    ) -> Option<usize> {
        let page = os::page_size();
        let (free, loan) =
            self.with_list(shard, class, |list| list.lend_next(class, page, only_idle))?;
        let Some(loan) = loan else { return Some(free) };
        // SAFETY: the loan owns the blocks on those pages, and goes back to its own list. A run that the
        // list returns is empty.
        unsafe {
            let released = loan.stretches().filter(|&pages| os::discard(pages));
            let (pages, emptied) = (released.map(|pages| pages.len() / page).sum(), Emptied::new());
            let more = self.with_list(shard, class, |list| list.repay(loan, pages, &emptied));
            self.pages.released.0.fetch_add(more * page, Relaxed);
            emptied.for_each(|run| self.pages.put(run, trip));
        }
        Some(free)
    }
}
