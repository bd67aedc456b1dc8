//! The whole-heap invariant checker, for the crate's own tests. It allocates nothing.

use super::{Arena, Cache, Residency, Shelf, Span, Tag};
use crate::block::{Block, SizeClass};

/// The invariant that is broken, if any.
pub type Verdict = Result<(), &'static str>;

pub(crate) fn require(holds: bool, invariant: &'static str) -> Verdict {
    if holds { Ok(()) } else { Err(invariant) }
}

/// Sums for one class, which the spans and the shelves must agree on.
#[derive(Clone, Copy, Default, PartialEq)]
struct Totals {
    capacity: usize,
    out: usize,
    stocked: usize,
}

/// Checks a heap at rest. `shelves` visits every shelf of a class.
pub(crate) fn audit(
    arena: &Arena,
    cache: &Cache,
    shelves: impl Fn(SizeClass, &mut dyn FnMut(&Shelf)),
) -> Verdict {
    let totals = audit_chunks(arena)?;
    for (class, in_spans) in SizeClass::all().zip(totals) {
        let mut on_shelves = Totals::default();
        let mut all_stocked = true;
        shelves(class, &mut |shelf| {
            on_shelves.capacity += shelf.capacity();
            on_shelves.out += shelf.out();
            on_shelves.stocked += shelf.stocked().count();
            all_stocked &= shelf.stocked().all(|span| !span.is_exhausted());
        });
        require(all_stocked && on_shelves == in_spans, "shelves agree with their spans")?;
        require(cache.blocks(class) <= in_spans.out, "cached blocks are out of their spans")?;
        for (list, len) in cache.lists(class) {
            let tag_of = |address| arena.chunks().find_map(|chunk| chunk.tag_of(address));
            let seen = count_valid(|visit| list.walk(visit), len, class, tag_of);
            require(seen == Some(len), "a cache list holds as many blocks as it counts")?;
        }
    }
    Ok(())
}

/// How many blocks a walk visits, or `None` if one is not a block of the class or there are too many.
fn count_valid<'a>(
    walk: impl FnOnce(&mut dyn FnMut(Block) -> bool),
    most: usize,
    class: SizeClass,
    tag_of: impl Fn(usize) -> Option<&'a Tag>,
) -> Option<usize> {
    let mut seen = Some(0);
    walk(&mut |block| {
        let valid = tag_of(block.address()).and_then(|tag| tag.block_at(block.address(), class));
        seen = valid.and(seen).map(|seen| seen + 1).filter(|&seen| seen <= most);
        seen.is_some()
    });
    seen
}

fn audit_chunks(arena: &Arena) -> Result<[Totals; SizeClass::COUNT], &'static str> {
    let mut totals = [Totals::default(); SizeClass::COUNT];
    let mut vacant = [0; 2];
    for chunk in arena.chunks() {
        let (mut index, mut previous, mut clean) = (chunk.first_usable(), None, 0);
        while let Some(run) = Span::at(chunk, index) {
            index += run.slices();
            require(run.slices() > 0 && index <= chunk.slices(), "runs tile their chunk")?;
            let tags = &chunk.tags()[run.index()..index];
            let vacancy = run.vacancy.get();
            require(run.last().vacancy.get() == vacancy, "both ends of a run agree")?;
            if let Some(residency) = vacancy {
                require(previous != vacancy, "vacant neighbours are merged")?;
                require(tags.iter().all(|tag| tag.class().is_none()), "vacant slices are empty")?;
                vacant[residency as usize] += run.slices();
                clean += if residency == Residency::Clean { run.slices() } else { 0 };
            } else {
                let class = audit_span(run, tags)?;
                let totals = &mut totals[usize::from(class.to_byte())];
                totals.capacity += run.capacity();
                totals.out += run.out();
                totals.stocked += usize::from(!run.is_exhausted());
            }
            previous = vacancy;
        }
        require(clean == chunk.clean_slices.get() as usize, "a chunk counts its clean slices")?;
    }
    for residency in [Residency::Dirty, Residency::Clean] {
        let listed: usize = arena.listed_runs(residency).map(Span::slices).sum();
        let expected = vacant[residency as usize];
        require(listed == expected, "every vacant run is listed")?;
        require(arena.vacant_slices(residency) == expected, "the arena counts its vacant slices")?;
    }
    let reserved: usize = arena.chunks().map(|chunk| chunk.len()).sum();
    require(reserved == arena.reserved_bytes(), "the arena counts its chunks")?;
    Ok(totals)
}

fn audit_span(span: Span, tags: &[Tag]) -> Result<SizeClass, &'static str> {
    let class = tags[0].class().ok_or("a span has carved blocks")?;
    let start = span.start().addr().get();
    let carved = span.out() + span.free_len();
    require(span.out() > 0, "an empty span is retired")?;
    require(carved <= span.capacity(), "a span carves within its capacity")?;
    require(span.capacity() * class.size() <= span.len(), "a span's blocks fit in it")?;
    for tag in tags {
        let holds = |index: usize| tag.block_at(start + index * class.size(), class).is_some();
        require(holds(0) && holds(carved - 1) && !holds(carved), "tags agree with their span")?;
        // SAFETY: the tag describes a span with blocks out, as just checked.
        require(unsafe { Span::of(tag) } == span, "tags lead to their span")?;
    }
    let count = |run: &crate::block::Run| {
        count_valid(|visit| run.walk(visit), run.len(), class, |_| tags.first()) == Some(run.len())
    };
    require(span.peek_free(count) != Some(false), "a span's free list holds its own blocks")?;
    Ok(class)
}
