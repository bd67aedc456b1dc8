//! Everything in a size-classed pool that its threading policy guards.

use core::cell::Cell;
use core::mem::MaybeUninit;

use super::cache::{BATCH, Cache};
use crate::block::{Block, SizeClass, annotate};
use crate::report::{Fault, FirstFault, MisuseKind, Stats};
use crate::route::Place;
use crate::span::{
    CentralList, Chunk, Emptied, Epoch, Fit, LargeBlocks, PageHeap, Run, Site, SliceSize, Span,
    Tag, Vacancy,
};

const HINTS: usize = 64;
const BATCH_BYTES: usize = 32 << 10;
/// The operating system is not involved, so all vacant runs are alike and merge.
const VACANT: Vacancy = Vacancy::Resident(Epoch(0));

/// Invariant: the caches and the central lists hold only the page heap's memory, and each hint is
/// one of its chunks.
pub(super) struct Store {
    caches: [Cache; SizeClass::COUNT],
    /// The chunk last seen in each stretch of addresses. Walking the chunks instead would mispredict
    /// a branch on most frees.
    hints: [Cell<Option<Chunk>>; HINTS],
    stretch_shift: Cell<u32>,
    lists: [CentralList; SizeClass::COUNT],
    pub(super) pages: PageHeap,
    large: LargeBlocks,
}

// SAFETY: the caches and the hints lead to the page heap's chunks, which move with it.
unsafe impl Send for Store {}

/// Chunks.
impl Store {
    pub(super) const fn new() -> Self {
        Self {
            caches: [const { Cache::new() }; SizeClass::COUNT],
            hints: [const { Cell::new(None) }; HINTS],
            stretch_shift: Cell::new(0),
            lists: [const { CentralList::new() }; SizeClass::COUNT],
            pages: PageHeap::new(),
            large: LargeBlocks::new(),
        }
    }

    /// All the store's chunks have one slice size.
    fn slice(&self) -> SliceSize {
        self.pages.chunks().next().map_or(SliceSize::MIN, Chunk::slice)
    }

    #[inline(always)]
    fn hint(&self, address: usize) -> &Cell<Option<Chunk>> {
        &self.hints[address.wrapping_shr(self.stretch_shift.get()) % HINTS]
    }

    #[inline(always)]
    fn hinted_tag(&self, address: usize) -> Option<&Tag> {
        self.hint(address).get()?.tag_of(address)
    }

    #[inline]
    pub(super) fn tag(&self, address: usize) -> Option<&Tag> {
        self.hinted_tag(address).or_else(|| {
            let chunk = self.pages.chunks().find(|chunk| chunk.tag_of(address).is_some())?;
            self.hint(address).set(Some(chunk));
            chunk.tag_of(address)
        })
    }

    fn reset_hints(&self) {
        self.hints.iter().for_each(|hint| hint.set(None));
        self.stretch_shift.set((self.pages.reserved_bytes() / (HINTS / 2)).max(1).ilog2());
    }

    /// # Safety
    /// As for `PageHeap::add_chunk`.
    pub(super) unsafe fn add_chunk(&self, whole: Run) {
        // SAFETY: passed on to the caller.
        unsafe { self.pages.add_chunk(whole, VACANT) };
        self.reset_hints();
    }

    pub(super) fn remove_vacant_chunk(&self) -> Option<Chunk> {
        let chunk = self.pages.chunks().find(|&chunk| self.pages.remove_if_vacant(chunk).is_some());
        chunk.inspect(|_| self.reset_hints())
    }

    /// Whether so little is vacant that the caches would soon have to be emptied again.
    pub(super) fn is_tight(&self) -> bool {
        self.pages.resident_slices() * 16 < self.pages.usable_slices()
    }

    fn take_run(&self, slices: usize) -> Option<Run> {
        // SAFETY: the site was just found.
        self.pages.find_resident(slices).map(|site| unsafe { self.pages.take(site) }.run)
    }

    /// # Safety
    /// The run is the store's, holds no block, and is the caller's to give.
    #[inline]
    unsafe fn put_run(&self, run: Option<Run>) {
        if let Some(run) = run {
            // SAFETY: passed on to the caller.
            unsafe { self.pages.put(run, VACANT) };
        }
    }
}

/// How many vacant slices in a row are sure to hold a block.
pub(super) fn slices_for(fit: Fit, align: usize, slice: SliceSize) -> usize {
    slice.holding(fit.bytes(slice)) + slice.holding(align) - 1
}

/// Allocation.
impl Store {
    #[inline(always)]
    pub(super) fn pop(&self, class: SizeClass) -> Option<Block> {
        class.entry(&self.caches).pop()
    }

    /// `None` when there is no room.
    #[inline]
    pub(super) fn take(&self, fit: Fit, align: usize) -> Option<Block> {
        match fit {
            Fit::Class(class) => self.pop(class).or_else(|| self.refill(class)),
            Fit::Run(slices) => {
                let site = self.pages.find_resident(slices_for(fit, align, self.slice()))?;
                // SAFETY: the site was just found, with room to align it.
                Some(unsafe {
                    self.large.begin(self.pages.take(site.aligned(align, slices)).run, slices)
                })
            }
        }
    }

    #[inline(never)]
    fn refill(&self, class: SizeClass) -> Option<Block> {
        // In a small pool, one class's refill must leave room for the others.
        let bytes = BATCH_BYTES.min(self.pages.reserved_bytes() / 64);
        let (list, cache, slice) =
            (class.entry(&self.lists), class.entry(&self.caches), self.slice());
        let want = (bytes / class.size()).min(cache.next_batch()).clamp(1, BATCH);
        let mut blocks = [MaybeUninit::uninit(); BATCH];
        // SAFETY: the run was just taken and holds a block, and the list and the cache are the
        // class's. `take` fills so many of the blocks.
        unsafe {
            if list.free() == 0 {
                let run = self.take_run(Span::slices_for(class, want, slice));
                let run = run.or_else(|| self.take_run(slice.holding(class.size())))?;
                list.add(Span::new(run, class, false));
            }
            let (count, _) = list.take((class, 0), &mut blocks[..want]);
            let (first, others) = blocks.get(..count)?.assume_init_ref().split_last()?;
            cache.push_all(others);
            Some(*first)
        }
    }

    /// Makes a block that has its run to itself the first of a new span of a smaller class. It
    /// declines if the class has a free block, which is the better place.
    ///
    /// # Safety
    /// The block is the caller's, and of the fit `old`, which is larger than the class.
    #[cold]
    pub(super) unsafe fn shrink(&self, block: Block, old: Fit, class: SizeClass) -> Option<()> {
        let (tag, list) = (self.tag(block.address())?, class.entry(&self.lists));
        if list.free() > 0 || class.entry(&self.caches).newest().is_some() {
            return None;
        }
        // SAFETY: the block starts its run, which is ours once the block has ended, and holds a
        // block of the class. A new span hands out its first block first, and touches none.
        unsafe {
            let run = match old {
                Fit::Run(slices) => self.large.end(tag, slices)?,
                Fit::Class(old) if Run::of(tag).memory().len() < 2 * old.size() => {
                    let mut emptied = Emptied::new();
                    old.entry(&self.lists).give((old, 0), &[block], |_| Some(tag), &emptied);
                    emptied.next()?
                }
                Fit::Class(_) => return None,
            };
            self.put_run(run.split(Span::slices_for(class, 1, self.slice())));
            list.add(Span::new(run, class, false));
            list.take((class, 0), &mut [MaybeUninit::uninit()]);
        }
        Some(())
    }

    /// Changes the length of a large block where it is, if there is room.
    ///
    /// # Safety
    /// The block is the caller's, and of `old` slices.
    pub(super) unsafe fn resize(&self, block: Block, old: usize, new: usize) -> Option<()> {
        let tag = self.tag(block.address())?;
        // SAFETY: the block keeps its run, which has `new` slices by the end.
        unsafe {
            let run = Run::of(tag);
            if new > run.slices() {
                run.append(self.pages.take(Site::after(run, new - run.slices())?).run);
            }
            self.large.resize(tag, old, new);
            self.put_run(run.split(new));
        }
        Some(())
    }
}

/// Frees.
impl Store {
    #[inline(always)]
    pub(super) fn locate(&self, address: usize, fit: Option<Fit>) -> Result<Place, Fault> {
        let Some(tag) = self.tag(address) else { return Ok(Place::Foreign) };
        match (fit.and_then(|fit| tag.block_at(address, fit)), fit) {
            (Some(block), Some(Fit::Class(class)))
                if class.entry(&self.caches).newest() == Some(block) =>
            {
                Err(Fault::new(MisuseKind::DoubleFree, address).in_blocks_of(class.size()))
            }
            (Some(block), _) => Ok(Place::Pooled(block)),
            (None, _) => Err(self.diagnose(address)),
        }
    }

    #[cold]
    fn diagnose(&self, address: usize) -> Fault {
        Tag::diagnose(address, self.slice(), |address| self.tag(address))
    }

    /// # Safety
    /// As for `Cached::push`.
    #[inline(always)]
    pub(super) unsafe fn push(
        &self,
        address: usize,
        class: SizeClass,
        last_use: impl FnOnce(Block),
    ) -> bool {
        let cache = class.entry(&self.caches);
        let block =
            self.hinted_tag(address).and_then(|tag| tag.block_at(address, Fit::Class(class)));
        let block = block.filter(|&block| !cache.is_full() && cache.newest() != Some(block));
        // SAFETY: the tag vouches for the class and the pool, and the caller for the rest.
        block.inspect(|&block| last_use(block)).map(|block| unsafe { cache.push(block) }).is_some()
    }

    /// # Safety
    /// `locate` found the block, and the caller gives it up.
    #[inline]
    pub(super) unsafe fn give(&self, block: Block, fit: Fit, faults: &FirstFault) {
        // SAFETY: passed on to the caller.
        unsafe {
            match fit {
                Fit::Class(class) => {
                    let cache = class.entry(&self.caches);
                    if cache.is_full() {
                        self.send_home(class, cache.excess(class), faults);
                    }
                    cache.push(block);
                }
                Fit::Run(slices) => {
                    self.put_run(
                        self.tag(block.address()).and_then(|tag| self.large.end(tag, slices)),
                    );
                }
            }
        }
    }

    /// Frees every block.
    ///
    /// # Safety
    /// None of them is used again.
    pub(super) unsafe fn reset(&self) {
        self.caches.iter().for_each(Cache::abandon);
        self.lists.iter().for_each(CentralList::clear);
        self.large.clear();
        for chunk in self.pages.chunks() {
            // SAFETY: the caller's promise, and the lists have let go of the spans.
            unsafe { self.pages.vacate(chunk, VACANT) };
            let area = chunk.memory(0..chunk.slices());
            annotate::area_released(chunk.owner(), area.cast(), area.len());
            annotate::area_acquired(chunk.owner(), area.cast(), area.len());
        }
    }

    /// Empties the caches.
    pub(super) fn flush(&self, faults: &FirstFault) {
        for class in SizeClass::all() {
            let cache = class.entry(&self.caches);
            self.send_home(class, cache.len(), faults);
            if let Some(extra) = cache.newest() {
                faults.note(Fault::new(MisuseKind::BrokenLink, extra.address()));
                cache.abandon();
            }
        }
    }

    /// Moves blocks from a cache to their spans. From the first sign of damage on, they are leaked.
    #[inline(never)]
    fn send_home(&self, class: SizeClass, mut left: usize, faults: &FirstFault) {
        let cache = class.entry(&self.caches);
        let mut places = [MaybeUninit::uninit(); BATCH];
        while left > 0 {
            let wanted = left.min(BATCH);
            let count = self.pop_checked(class, &mut places[..wanted]);
            // SAFETY: so many blocks were written.
            let blocks = unsafe { places.get_unchecked(..count).assume_init_ref() };
            let short = || (count < wanted).then(|| self.diagnose_link(cache.newest(), blocks));
            if let Some(fault) = self.give_to_spans(class, blocks).or_else(short) {
                faults.note(fault);
                return cache.abandon();
            }
            left -= count;
        }
    }

    /// Pops a cache's blocks into `places`, and checks each link before it is followed.
    #[inline(never)]
    fn pop_checked(&self, class: SizeClass, places: &mut [MaybeUninit<Block>]) -> usize {
        let (cache, mut count) = (class.entry(&self.caches), 0);
        while let Some(slots) =
            cache.newest().and_then(|first| self.tag(first.address())?.slots(class))
            && let Some(rest) = places.get_mut(count..)
            && let popped @ 1.. =
                cache.pop_while(rest, |block| slots.index_of(block.address()).is_some())
        {
            count += popped;
        }
        count
    }

    /// Why a cache's list stopped at `next`, after the `sound` blocks.
    #[cold]
    fn diagnose_link(&self, next: Option<Block>, sound: &[Block]) -> Fault {
        // Where a list ends too soon, the last block that was sound is the best clue.
        let address = next.or(sound.last().copied()).map_or(0, Block::address);
        let fault = next.and(self.tag(address)).map(|_| self.diagnose(address));
        let fault = fault.filter(|fault| fault.kind != MisuseKind::OffBoundary);
        fault.unwrap_or(Fault::new(MisuseKind::BrokenLink, address))
    }

    /// Stops at the first of these checked blocks that is already free.
    #[inline(never)]
    fn give_to_spans(&self, class: SizeClass, blocks: &[Block]) -> Option<Fault> {
        let (list, emptied) = (class.entry(&self.lists), Emptied::new());
        // SAFETY: the list is the class's, the tags are the store's, and the runs that the list lets
        // go of are empty.
        let given = unsafe {
            let given = list.give((class, 0), blocks, |address| self.tag(address), &emptied);
            emptied.for_each(|run| self.put_run(Some(run)));
            given
        };
        blocks.get(given).map(|block| Fault::new(MisuseKind::DoubleFree, block.address()))
    }
}

/// Inspection.
impl Store {
    pub(super) fn add_to(&self, stats: &mut Stats) {
        for class in SizeClass::all() {
            let (list, cache) = (class.entry(&self.lists), class.entry(&self.caches));
            stats.add_spans(class.size(), list.capacity(), list.free(), cache.len());
        }
        let slice = self.slice();
        LargeBlocks::add_to(self.large.totals(), slice, stats);
        stats.chunks = self.pages.chunks().count();
        stats.reserved_bytes = self.pages.reserved_bytes();
        stats.vacant_bytes = self.pages.resident_slices() * slice.bytes();
        stats.metadata_bytes = stats.reserved_bytes - self.pages.usable_slices() * slice.bytes();
    }

    #[cfg(feature = "__testing")]
    pub(super) fn audit(&self) -> crate::span::audit::Verdict {
        use crate::span::audit::{Audit, cached_block, require};
        let mut audit = Audit::new();
        audit.page_heap(&self.pages)?;
        for class in SizeClass::all() {
            audit.central_list(class, class.entry(&self.lists))?;
            let (cache, mut seen, mut verdict) = (class.entry(&self.caches), 0, Ok(()));
            cache.walk(|block| {
                (seen, verdict) = (seen + 1, cached_block(block, class, self.tag(block.address())));
                verdict.is_ok() && seen <= cache.len()
            });
            verdict
                .and(require(seen == cache.len(), "a cache holds as many blocks as it counts"))?;
        }
        audit.conclude(self.large.totals())
    }
}
