//! Checking a whole shard, for the crate's own tests.

use super::Shard;
use crate::block::SizeClass;
use crate::pool::classed::classes::{CLASSES, PerClass};
use crate::span::audit::{Audit, Verdict, cached_block, require};
use crate::span::{CentralList, Fit, Span};

impl Shard {
    /// The span layer's audit knows only closed spans, so each open one is closed for a moment, and
    /// the fresh run passes for a large block.
    pub(crate) fn audit(&self) -> Verdict {
        let open = || {
            SizeClass::all().take(CLASSES).filter_map(|class| Some((class, self.open_run(class)?)))
        };
        for (class, run) in open() {
            let (cache, start) = (&self.caches[class], run.start().addr().get());
            let passes = |index: usize| {
                let address = start + index * class.size();
                self.tag(address).and_then(|tag| tag.block_at(address, Fit::Class(class))).is_some()
            };
            require(cache.span_start(class) == Some(start), "a cache has all of its open span")?;
            require(passes(cache.span_blocks() - 1), "an open span's tags pass all its blocks")?;
        }
        let fresh = self.fresh.get().map(|run| (run, run.slices()));
        // SAFETY: the run is the shard's, and is `fresh` again before any block moves.
        let as_large =
            fresh.map(|(run, slices)| (unsafe { self.large.begin(run, slices) }, slices));
        let closed = PerClass([const { CentralList::new() }; _]);
        // SAFETY: each run is its class's open span, and is that again before any block moves.
        unsafe {
            open().for_each(|(class, run)| self.enlist(run, class, &closed[class]));
            let verdict = self.audit_closed(&closed);
            open().for_each(|(class, run)| _ = Span::open(run, class));
            if let Some((block, slices)) = as_large {
                self.tag(block.address())
                    .and_then(|tag| self.large.end(tag, slices))
                    .map(Span::discard);
            }
            verdict
        }
    }

    fn audit_closed(&self, closed: &PerClass<CentralList>) -> Verdict {
        let mut audit = Audit::new();
        audit.page_heap(&self.pages)?;
        for class in SizeClass::all().take(CLASSES) {
            for list in [&self.lists[class], &closed[class]] {
                audit.central_list(class, list)?;
            }
            let (cache, mut seen, mut verdict) = (&self.caches[class], 0, Ok(()));
            cache.walk(|block| {
                verdict = cached_block(block, class, self.tag(block.address())).and(require(
                    !cache.is_untouched(block.address(), class),
                    "a freed block has been handed out",
                ));
                seen += 1;
                verdict.is_ok() && seen <= cache.len()
            });
            verdict
                .and(require(seen == cache.len(), "a cache holds as many blocks as it counts"))?;
        }
        audit.conclude(self.large.totals())
    }
}
