//! The heap's calls, each traced and checked.

use std::alloc::{GlobalAlloc, Layout};
use std::ptr::NonNull;

use blockpool::{DebugAlloc, DebugOptions, Measure, OnMisuse, PoolAlloc, Stats};

use crate::baton::{self, Shared};
use crate::blocks::{Block, Owners};
use crate::budget::Budget;
use crate::plan::Plan;
use crate::trace::{event, require};

pub const HEAP: PoolAlloc = PoolAlloc::new();

struct Books {
    owners: Owners,
    budget: Budget,
    nulls: usize,
}

pub struct Checked {
    /// If there is one, every block goes through it.
    debug: Option<DebugAlloc>,
    books: Shared<Books>,
}

impl Checked {
    pub fn new(plan: &Plan) -> Self {
        HEAP.set_on_misuse(OnMisuse::Abort);
        HEAP.set_huge_pages(plan.has_huge_pages);
        HEAP.set_limit(plan.limit);
        let debug = plan.debug.map(|(one_in, quarantine)| {
            DebugAlloc::with_options(
                DebugOptions::new().sample_one_in(one_in).quarantine(quarantine),
            )
        });
        let (books, budget) =
            (Shared::new(), Budget::new(plan.limit, plan.lanes.len(), debug.is_some()));
        books.set(Books { owners: Owners::default(), budget, nulls: 0 });
        Self { debug, books }
    }

    fn allocator(&self) -> &dyn GlobalAlloc {
        self.debug.as_ref().map_or(&HEAP, |debug| debug)
    }

    /// A bound on the memory that the program's blocks take.
    pub fn demand(&self) -> usize {
        self.books.with(|books| books.budget.demand())
    }

    /// # Safety
    /// The size is not zero.
    unsafe fn request(&self, layout: Layout, is_zeroed: bool) -> *mut u8 {
        let (allocator, name) =
            (self.allocator(), if is_zeroed { "alloc_zeroed" } else { "alloc" });
        event!("{name}({}/{})", layout.size(), layout.align());
        // SAFETY: passed on to the caller.
        let start = unsafe {
            if is_zeroed { allocator.alloc_zeroed(layout) } else { allocator.alloc(layout) }
        };
        event!("  = {start:p}");
        start
    }

    pub fn allocate(&self, layout: Layout, is_zeroed: bool) -> Option<Block> {
        assert!(layout.size() > 0);
        self.books.with(|books| books.budget.begin_request(baton::me(), layout, None));
        // SAFETY: the size is not zero.
        let start = NonNull::new(unsafe { self.request(layout, is_zeroed) });
        self.books.with(|books| {
            books.budget.end_request(baton::me(), layout, None, start.is_some());
            books.nulls += usize::from(start.is_none());
            // SAFETY: the heap has just returned it.
            start.map(|start| unsafe { books.owners.admit(start, layout, is_zeroed) })
        })
    }

    /// It adds nothing to the demand, since it must not disturb other requests.
    pub fn ask_the_impossible(&self, is_zeroed: bool) {
        let layout = Layout::from_size_align(1 << 60, 8).expect("it is below `isize::MAX`");
        // SAFETY: the size is not zero.
        require!(unsafe { self.request(layout, is_zeroed) }.is_null(), "2^60 bytes were served");
        self.books.with(|books| books.nulls += 1);
    }

    pub fn free(&self, block: Block) {
        self.books.with(|books| books.owners.disclaim(&block));
        event!("dealloc {block}");
        // SAFETY: the block is live, and is given up.
        unsafe { self.allocator().dealloc(block.start(), block.layout()) };
        self.books.with(|books| books.budget.note_freed(block.layout()));
    }

    /// Returns the old block if the request is refused.
    pub fn reallocate(&self, block: Block, size: usize) -> Block {
        assert!(size > 0);
        let old = block.layout();
        let new = Layout::from_size_align(size, old.align()).expect("the size is modest");
        self.books.with(|books| {
            books.owners.disclaim(&block);
            books.budget.begin_request(baton::me(), new, Some(old));
        });
        event!("realloc {block} to {size}");
        // SAFETY: the block is live, and the new layout is valid and not empty.
        let start = unsafe { self.allocator().realloc(block.start(), old, size) };
        event!("  = {start:p}");
        self.books.with(|books| {
            books.budget.end_request(baton::me(), new, Some(old), !start.is_null());
            let Some(start) = NonNull::new(start) else {
                books.nulls += 1;
                books.owners.claim(&block);
                return block;
            };
            // SAFETY: the heap has just returned it, in place of the old block.
            unsafe {
                block.check_copy(start, size);
                books.owners.admit(start, new, false)
            }
        })
    }

    pub fn trim(&self) {
        event!("trim()");
        let released = self.debug.as_ref().map_or_else(|| HEAP.trim(), DebugAlloc::trim);
        event!("  = {released}");
    }

    pub fn stats(&self) -> Stats {
        event!("stats()");
        let stats = self.debug.as_ref().map_or_else(|| HEAP.stats(), DebugAlloc::stats);
        require!(stats.rejected_frees == 0, "misuse was reported: {stats:?}");
        stats
    }

    pub fn set_limit(&self, limit: Option<usize>) {
        if self.books.with(|books| books.budget.begin_limit(limit)) {
            event!("set_limit({limit:?})");
            HEAP.set_limit(limit);
            self.books.with(|books| books.budget.end_limit());
        }
    }

    /// Sets a limit that only just leaves room for a request.
    pub fn squeeze(&self, layout: Layout, spare: usize) {
        self.set_limit(Some(self.books.with(|books| books.budget.tightest_limit(layout)) + spare));
    }

    /// Checks the heap's own structures, and its statistics against the blocks that are live.
    ///
    /// # Safety
    /// No other thread is inside the heap.
    pub unsafe fn audit(&self, live: &[Block]) -> Stats {
        event!("audit()");
        // SAFETY: passed on to the caller.
        let verdict = unsafe { HEAP.audit() };
        require!(verdict.is_ok(), "the audit failed: {verdict:?}");
        live.iter().for_each(Block::check);
        let stats = self.stats();
        self.books.with(|books| books.budget.check_peak(stats.peak_held_bytes));
        if let Some(debug) = &self.debug {
            // Its statistics count fenceposts and second attempts, so it has checks of its own.
            let findings = debug.check_fenceposts().and(debug.check_free_space());
            require!(findings.is_ok(), "damage was found: {findings:?}");
            return stats;
        }
        let (pooled, forwarded): (Vec<_>, Vec<_>) =
            live.iter().partition(|block| HEAP.owns(block.start()));
        let bytes =
            |blocks: &[&Block]| blocks.iter().map(|block| block.layout().size()).sum::<usize>();
        let expected = (pooled.len(), bytes(&forwarded), self.books.with(|books| books.nulls));
        require!(
            (stats.live_blocks, stats.forwarded_bytes, stats.failures) == expected
                && stats.live_bytes >= bytes(&pooled),
            "the live blocks, forwarded bytes and failures should be {expected:?}: {stats:?}"
        );
        stats
    }

    /// Checks that a heap with no live block can give everything back.
    ///
    /// # Safety
    /// As for `audit`.
    pub unsafe fn audit_empty(&self) {
        self.trim();
        // SAFETY: passed on to the caller.
        let stats = unsafe { self.audit(&[]) };
        require!(
            stats.held_bytes() == stats.metadata_bytes,
            "memory is left after trim(): {stats:?}"
        );
        let sampled = HEAP.profile().total(Measure::Live).bytes;
        require!(sampled == 0, "the profile still has {sampled} live bytes");
    }
}
