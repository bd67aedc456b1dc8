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
/// Reallocating a larger block may hold it twice for a moment.
const LARGEST_POOLED: usize = 128 * MIB;

/// The most memory that a block can keep the heap from giving back. A small one may pin a span.
pub fn footprint(layout: Layout) -> usize {
    match layout.pad_to_align().size() {
        size if layout.align() > SLICE => (size + layout.align()).max(LONGEST_SPAN) + SLICE,
        size if size <= 2 * KIB => 128 * KIB,
        size if size <= 256 * KIB => LONGEST_SPAN,
        size => size.next_multiple_of(SLICE) + SLICE,
    }
}

/// A bound on the chunks' headers, which take about 0.3% of their address space.
fn headers() -> usize {
    system::most_mapped_bytes() / 256 + MIB
}

/// A request in progress, and the worst that has held at any moment of it.
struct Request {
    thread: ThreadId,
    most_demand: usize,
    lowest_limit: usize,
    earlier_refusals: u64,
}

pub struct Budget {
    /// The footprints of all blocks that are live, requested or being freed.
    demand: usize,
    /// What the heap may hold besides. `None` if there is no telling, as with a quarantine.
    slack: Option<usize>,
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
        // A cache that is taken back may keep a block that its owner is pushing or popping.
        let slack = (!has_quarantine).then_some(threads * LONGEST_SPAN);
        let (requests, highest_limit) = (Vec::new(), limit);
        Self { demand: 0, slack, requests, limit, next_limit: None, highest_limit, overdraft: 0 }
    }

    pub fn demand(&self) -> usize {
        self.demand
    }

    /// The lowest limit under which a request must be served, as things stand.
    pub fn tightest_limit(&self, layout: Layout) -> usize {
        self.demand + footprint(layout) + self.slack.unwrap_or(0) + headers()
    }

    fn update_requests(&mut self) {
        let limit = self.limit.min(self.next_limit.unwrap_or(NO_LIMIT));
        for request in &mut self.requests {
            request.most_demand = request.most_demand.max(self.demand);
            request.lowest_limit = request.lowest_limit.min(limit);
        }
    }

    /// `old` is the layout of the block that is being reallocated, if any.
    pub fn begin_request(&mut self, thread: ThreadId, layout: Layout, old: Option<Layout>) {
        self.demand += footprint(layout);
        if old.is_some_and(|old| layout.size() <= old.size() || old.size() > LARGEST_POOLED) {
            self.overdraft += footprint(layout);
        }
        let earlier_refusals = system::refusals();
        self.requests.push(Request {
            thread,
            most_demand: 0,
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
        let index = self.requests.iter().position(|request| request.thread == thread);
        let Request { most_demand, lowest_limit, earlier_refusals, .. } =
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
        if let Some(most) = self.slack.map(|slack| most_demand + slack + headers()) {
            require!(
                most > lowest_limit,
                "{size} bytes were refused, though at most {most} were needed of {lowest_limit}"
            );
        }
    }

    pub fn note_freed(&mut self, layout: Layout) {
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
        let overdraft = if self.overdraft > 0 { self.overdraft + headers() } else { 0 };
        let most = self.highest_limit.saturating_add(overdraft).min(ABSURD);
        require!(peak <= most, "the peak of {peak} bytes is above {most}");
    }
}
