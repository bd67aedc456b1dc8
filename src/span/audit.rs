//! The whole-heap invariant checker, for the crate's own tests. It allocates nothing.

use super::{CentralList, Fit, PageHeap, Run, Span, Tag, Vacancy};
use crate::block::{Block, SizeClass};

/// The invariant that is broken, if any.
pub type Verdict = Result<(), &'static str>;

pub(crate) fn require(holds: bool, invariant: &'static str) -> Verdict {
    if holds { Ok(()) } else { Err(invariant) }
}

/// Sums for one class, which the spans and the central lists must agree on.
#[derive(Clone, Copy, Default, PartialEq)]
struct Totals {
    capacity: usize,
    free: usize,
    partial: usize,
    released_pages: usize,
}

/// The check of a heap at rest. It is shown every page heap and central list, and then concluded.
pub(crate) struct Audit {
    in_spans: [Totals; SizeClass::COUNT],
    in_lists: [Totals; SizeClass::COUNT],
    /// The large blocks and their slices.
    large: [usize; 2],
}

impl Audit {
    pub(crate) fn new() -> Self {
        let totals = [Totals::default(); SizeClass::COUNT];
        Self { in_spans: totals, in_lists: totals, large: [0; 2] }
    }

    pub(crate) fn page_heap(&mut self, heap: &PageHeap) -> Verdict {
        let (mut vacant, mut resident_runs) = ([0; 2], 0);
        for chunk in heap.chunks() {
            let (mut index, mut previous) = (0, None);
            while let Some(run) = Run::at(chunk, index) {
                index += run.slices();
                require(run.slices() > 0 && index <= chunk.slices(), "runs tile their chunk")?;
                let vacancy = run.vacancy.get();
                let mut inside = run.range().filter_map(|index| Run::at(chunk, index)).skip(1);
                require(run.last().vacancy.get() == vacancy, "both ends of a run agree")?;
                let is_unmarked = |slice: Run| slice == run.last() || slice.vacancy.get().is_none();
                require(inside.all(is_unmarked), "only the ends of a run are marked")?;
                match (vacancy, run.tags()[0].fit()) {
                    (Some(kind), _) => {
                        require(previous != vacancy, "neighbours that are alike are merged")?;
                        require(run.last().slices() == run.slices(), "both ends have the length")?;
                        require(hold_nothing(run.tags()), "vacant slices are empty")?;
                        vacant[usize::from(kind == Vacancy::Released)] += run.slices();
                        resident_runs += usize::from(kind != Vacancy::Released);
                    }
                    (None, Some(Fit::Run(slices))) => self.large_block(run, slices)?,
                    (None, Some(Fit::Class(class))) => self.span(Span(run), class)?,
                    (None, None) => return Err("a run in use holds blocks"),
                }
                previous = vacancy;
            }
        }
        let listed = [&heap.resident, &heap.released]
            .map(|bins| bins.longest_first().map(Run::slices).sum::<usize>());
        require(listed == vacant, "every vacant run is in a bin of its kind")?;
        let counted = [heap.resident_slices(), heap.released_slices()];
        require(counted == vacant, "the page heap counts its vacant slices")?;
        let by_age = heap
            .by_age
            .iter()
            .fold([0; 2], |[runs, slices], run| [runs + 1, slices + run.slices()]);
        require(by_age == [resident_runs, vacant[0]], "every resident run waits for release")?;
        let sums = heap.chunks().fold([0; 2], |[bytes, slices], chunk| {
            [bytes + chunk.geometry.len(), slices + chunk.slices()]
        });
        require(
            sums == [heap.reserved_bytes(), heap.usable_slices()],
            "the page heap counts its chunks",
        )
    }

    fn large_block(&mut self, run: Run, slices: usize) -> Verdict {
        let (tags, start) = (run.tags(), run.tags()[0].base().addr());
        let end = start - run.start().addr().get() + slices * run.chunk().slice().bytes().min(4096);
        require(end <= run.memory().len(), "a large block fits in its run")?;
        require(hold_nothing(&tags[1..]), "only a large block's first slice is tagged")?;
        require(tags[0].block_at(start, Fit::Run(slices)).is_some(), "its tag has its start")?;
        self.large = [self.large[0] + 1, self.large[1] + slices];
        // SAFETY: the tag is a large block's.
        require(unsafe { Run::of(&tags[0]) } == run, "its tag leads to its run")
    }

    fn span(&mut self, span: Span, class: SizeClass) -> Verdict {
        let (run, capacity) = (span.0, span.capacity());
        let (start, carved) = (span.start().addr().get(), run.tags()[0].carved());
        let free = |from: usize| (from..capacity).filter(|&index| span.is_free(index)).count();
        require(span.free() < capacity, "an empty span is retired")?;
        let lead = start - run.start().addr().get();
        require(lead + capacity * class.size() <= run.memory().len(), "a span's blocks fit in it")?;
        require(free(0) == span.free(), "a span counts the bits of its bitmap")?;
        require(carved + free(carved) == capacity, "a block that was never handed out is free")?;
        for tag in run.tags() {
            let holds =
                |index| tag.block_at(start + index * class.size(), Fit::Class(class)).is_some();
            require(holds(0) && holds(carved - 1) && !holds(carved), "tags agree with their span")?;
            // SAFETY: the tag is a span's, as just checked.
            require(unsafe { Run::of(tag) } == run, "tags lead to their span")?;
        }
        let totals = &mut self.in_spans[usize::from(class.to_byte())];
        totals.capacity += capacity;
        totals.free += span.free();
        totals.partial += usize::from(span.free() > 0);
        totals.released_pages += usize::from(run.released_pages.get());
        Ok(())
    }

    pub(crate) fn central_list(&mut self, class: SizeClass, list: &CentralList) -> Verdict {
        let totals = &mut self.in_lists[usize::from(class.to_byte())];
        totals.capacity += list.capacity();
        totals.free += list.free();
        totals.partial += list.partial.iter().count();
        totals.released_pages += list.released_pages();
        require(
            list.partial.iter().all(|run| Span(run).free() > 0),
            "a partial span has a free block",
        )
    }

    /// `large` is what the heap has counted of large blocks and their slices.
    pub(crate) fn conclude(self, large: [usize; 2]) -> Verdict {
        require(self.in_lists == self.in_spans, "central lists agree with their spans")?;
        require(large == self.large, "large blocks are counted")
    }
}

fn hold_nothing(tags: &[Tag]) -> bool {
    tags.iter().all(|tag| tag.fit().is_none())
}

/// Checks a block that a cache holds, given the tag at its address.
pub(crate) fn cached_block(block: Block, class: SizeClass, tag: Option<&Tag>) -> Verdict {
    let found = tag.and_then(|tag| Some((tag, tag.blocks(class)?.index_of(block.address())?)));
    let (tag, index) = found.ok_or("a cache holds blocks of the right class")?;
    // SAFETY: the tag is a span's, as it has the block.
    require(!Span(unsafe { Run::of(tag) }).is_free(index), "a cached block is out of its span")
}
