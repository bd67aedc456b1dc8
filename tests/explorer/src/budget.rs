//! Judges refusals and the peak, from a generous bound on what the program's blocks can take.

use std::alloc::Layout;

use crate::scheduler::ThreadId;
use crate::system;
use crate::trace::require;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;
const NO_LIMIT: usize = usize::MAX;

const SLICE: usize = 32 * KIB;
const LONGEST_SPAN: usize = 1152 * KIB;
/// A block that grows beyond this may be held twice for a moment.
const HUGE: usize = 128 * MIB;
/// What a chunk's header can keep resident is less than this part of the chunk.
const HEADER_PART: usize = 315;
const USUAL_HEADER: usize = 256 * MIB / HEADER_PART;

/// The largest header of a chunk that is mapped for a block. A huge one gets room to grow.
fn header(layout: Layout) -> usize {
    if layout.size() > HUGE { layout.size() * 8 / 256 } else { USUAL_HEADER }
}

/// The longest span that a block may be in. It is zero for a large block.
fn span(layout: Layout) -> usize {
    match layout.pad_to_align().size() {
        size if size <= 2 * KIB => 128 * KIB,
        size if size <= 256 * KIB => LONGEST_SPAN,
        _ => 0,
    }
}

/// The most memory that a block can keep the heap from giving back. A small one may pin its span.
pub fn footprint(layout: Layout) -> usize {
    let padding = if layout.align() > SLICE { layout.align() } else { 0 };
    (layout.size().next_multiple_of(SLICE) + SLICE + padding).max(span(layout))
}

/// A request in progress, and the worst that has held at any moment of it.
struct Request {
    thread: ThreadId,
    most_needed: usize,
    lowest_limit: usize,
    earlier_refusals: u64,
}

pub struct Budget {
    /// The blocks that are live, requested or being freed, and the sum of their footprints.
    blocks: usize,
    demand: usize,
    /// The most for any block so far.
    longest_span: usize,
    largest_header: usize,
    threads: usize,
    /// If so, there is no telling what the heap holds.
    has_quarantine: bool,
    requests: Vec<Request>,
    limit: usize,
    /// The limit that a thread is setting. Either may be in force meanwhile.
    next_limit: Option<usize>,
    highest_limit: usize,
    /// How far reallocations have been entitled to pass the limit.
    overdraft: usize,
}

impl Budget {
    pub fn new(limit: Option<usize>, threads: usize, has_quarantine: bool) -> Self {
        let limit = limit.unwrap_or(NO_LIMIT);
        Self {
            blocks: 0,
            demand: 0,
            longest_span: 0,
            largest_header: USUAL_HEADER,
            threads,
            has_quarantine,
            requests: Vec::new(),
            limit,
            next_limit: None,
            highest_limit: limit,
            overdraft: 0,
        }
    }

    pub fn demand(&self) -> usize {
        self.demand
    }

    /// A bound on what the heap holds beyond the blocks' footprints, once all else has gone back.
    fn overhead(&self, blocks: usize, longest_span: usize) -> usize {
        // A cache that is taken back may keep a block that its owner is pushing or popping.
        let strays = if longest_span > 0 { self.threads } else { 0 };
        // Chunks grow with their shard, so any block may be left alone in the longest.
        let header = self.largest_header.max(system::longest_mapping() / HEADER_PART);
        let headers = ((blocks + strays) * header).min(system::most_mapped_bytes() / 256 + header);
        let bitmaps = if longest_span > 0 { MIB / 2 } else { 0 };
        strays * longest_span + headers + bitmaps
    }

    /// The lowest limit under which a request must be served, as things stand.
    pub fn tightest_limit(&self, layout: Layout) -> usize {
        self.demand
            + footprint(layout)
            + self.overhead(self.blocks + 1, self.longest_span.max(span(layout)))
    }

    fn update_requests(&mut self) {
        let limit = self.limit.min(self.next_limit.unwrap_or(NO_LIMIT));
        let needed = self.demand + self.overhead(self.blocks, self.longest_span);
        for request in &mut self.requests {
            request.most_needed = request.most_needed.max(needed);
            request.lowest_limit = request.lowest_limit.min(limit);
        }
    }

    /// `old` is the layout of the block that is being reallocated, if any.
    pub fn begin_request(&mut self, thread: ThreadId, layout: Layout, old: Option<Layout>) {
        self.blocks += 1;
        self.demand += footprint(layout);
        self.largest_header = self.largest_header.max(header(layout));
        self.longest_span = self.longest_span.max(span(layout));
        if old.is_some_and(|old| layout.size() <= old.size() || layout.size() > HUGE) {
            self.overdraft += footprint(layout) + self.largest_header;
        }
        let earlier_refusals = system::refusals();
        self.requests.push(Request {
            thread,
            most_needed: 0,
            lowest_limit: NO_LIMIT,
            earlier_refusals,
        });
        self.update_requests();
    }

    pub fn end_request(
        &mut self,
        thread: ThreadId,
        layout: Layout,
        old: Option<Layout>,
        is_served: bool,
    ) {
        // The heap may have mapped more since the last update.
        self.update_requests();
        let index = self.requests.iter().position(|request| request.thread == thread);
        let Request { most_needed, lowest_limit, earlier_refusals, .. } =
            self.requests.swap_remove(index.expect("the request has begun"));
        if is_served {
            return old.into_iter().for_each(|old| self.note_freed(old));
        }
        self.note_freed(layout);
        if system::refusals() > earlier_refusals {
            return;
        }
        let size = layout.size();
        require!(old.is_none_or(|old| size > old.size()), "a shrink to {size} bytes was refused");
        require!(lowest_limit != NO_LIMIT, "{size} bytes were refused with no limit");
        require!(
            most_needed > lowest_limit || self.has_quarantine,
            "{size} bytes were refused, though at most {most_needed} were needed of {lowest_limit}"
        );
    }

    pub fn note_freed(&mut self, layout: Layout) {
        self.blocks -= 1;
        self.demand -= footprint(layout);
    }

    /// False if another thread is setting one, since there would be no knowing which came last.
    pub fn begin_limit(&mut self, limit: Option<usize>) -> bool {
        if self.next_limit.is_some() {
            return false;
        }
        let limit = limit.unwrap_or(NO_LIMIT);
        (self.next_limit, self.highest_limit) = (Some(limit), self.highest_limit.max(limit));
        self.update_requests();
        true
    }

    pub fn end_limit(&mut self) {
        self.limit = self.next_limit.take().expect("a limit is being set");
    }

    pub fn check_peak(&self, peak: usize) {
        /// No program comes near this, unless a hopeless request is counted.
        const ABSURD: usize = 1 << 40;
        let most = self.highest_limit.saturating_add(self.overdraft).min(ABSURD);
        require!(peak <= most, "the peak of {peak} bytes is above {most}");
    }
}
