//! Blocks on their way to and from the caches.

use core::mem::MaybeUninit;

use super::state::Lists;
use crate::block::{Block, SizeClass};
use crate::heap::pages::{Purpose, SLICE, Shape, UNIT};
use crate::heap::trip::{Shard, Trip};
use crate::memory::atomic::Ordering::Relaxed;
use crate::report::{Fault, MisuseKind};
use crate::route::Served;
use crate::span::{Emptied, Fit, Span, Tag, Taken};

/// Taking from another shard shares its spans' cache lines, which is worth it only for this much.
const PLENTY_BYTES: usize = 64 << 10;
/// It holds two blocks of the largest class.
const LONGEST_SPAN: usize = 2 * SizeClass::MAX + SLICE.bytes();

/// Blocks that `fetch` has put at the start of a slice, the one to use first last.
#[derive(Clone, Copy)]
pub(in crate::heap) struct Fetched {
    /// At least one.
    pub(in crate::heap) count: usize,
    are_zeroed: bool,
}

impl Lists {
    /// # Safety
    /// Any span is new and of the class.
    #[inline]
    unsafe fn take(
        &self,
        (shard, class): (Shard, SizeClass),
        new: Option<Span>,
        blocks: &mut [MaybeUninit<Block>],
    ) -> Option<Fetched> {
        // SAFETY: the caller's promise, and the list is the class's and the shard's.
        let (count, are_zeroed) = self.with_list(shard, class, |list| unsafe {
            new.into_iter().for_each(|span| list.add(span));
            list.take((class, shard.to_byte()), blocks)
        });
        (count > 0).then_some(Fetched { count, are_zeroed })
    }

    /// Gets up to as many blocks as there are places, which is at least one. It prefers the shard's own
    /// spans, then a new span in resident memory, then another shard's spans, and only then new memory.
    #[inline]
    pub(in crate::heap) fn fetch(
        &self,
        (shard, class): (Shard, SizeClass),
        blocks: &mut [MaybeUninit<Block>],
        trip: &Trip,
    ) -> Option<Fetched> {
        let mut take_if_it_has = |least_bytes: usize, shard: Shard| {
            let has = self.shared(shard, class).free.load(Relaxed) * class.size() >= least_bytes;
            // SAFETY: no span is added.
            has.then(|| unsafe { self.take((shard, class), None, blocks) })?
        };
        if let Some(fetched) = take_if_it_has(1, shard) {
            return Some(fetched);
        }
        let others = || {
            let is_alike = move |other: &Shard| other.is_for_threads() == shard.is_for_threads();
            self.pages.shards_from(shard).filter(is_alike)
        };
        // Only a class for aligned requests has a size that asks for more than a slice's alignment.
        let align = 1 << class.size().trailing_zeros();
        let shape = Shape::new(self.slices_for_a_span(shard, class), align);
        let mut taken = self.pages.take_resident(shape, trip);
        if taken.is_none() {
            if let Some(fetched) = others().find_map(|other| take_if_it_has(PLENTY_BYTES, other)) {
                return Some(fetched);
            }
            let purpose = if class.is_small() { Purpose::Dense } else { Purpose::Buffers };
            let shortest = Shape::new(SLICE.holding(class.size()), align);
            taken = self.pages.take_any(shape, purpose, trip).or_else(|| {
                trip.is_last_try.then(|| self.pages.take_any(shortest, purpose, trip))?
            });
        }
        // SAFETY: the run was just taken for the class.
        match taken.and_then(|taken| unsafe { self.make_span(class, taken, trip) }) {
            // SAFETY: the span is new.
            Some(span) => unsafe { self.take((shard, class), Some(span), blocks) },
            None => {
                others().filter(|_| trip.may_grow.get()).find_map(|other| take_if_it_has(1, other))
            }
        }
    }

    /// A span of buffers is the longer the more of them are in use or have passed lately. That spares the
    /// page heap a call for each, and spreads what the end of the span wastes.
    #[inline]
    fn slices_for_a_span(&self, shard: Shard, class: SizeClass) -> usize {
        if class.size() < SizeClass::SMALL_MAX {
            return Span::slices_for(class, 1, SLICE);
        }
        let shared = self.shared(shard, class);
        let lately = shared.made_lately.load(Relaxed);
        let wanted = shared.capacity.load(Relaxed).max(lately) as usize / 32;
        let wanted = wanted.max((SizeClass::MAX / 2 / class.size()).clamp(1, 4));
        let slices = SLICE.holding(wanted.min(LONGEST_SPAN / class.size()) * class.size());
        shared
            .made_lately
            .store(lately.saturating_add((slices * SLICE.bytes() / class.size()) as u32), Relaxed);
        slices
    }

    /// `fetch`, for one block.
    pub(in crate::heap) fn fetch_one(
        &self,
        list: (Shard, SizeClass),
        trip: &Trip,
    ) -> Option<Served> {
        let mut one = [MaybeUninit::uninit()];
        let fetched = self.fetch(list, &mut one, trip)?;
        // SAFETY: `fetch` has filled the one place.
        let block = unsafe { one[0].assume_init() };
        Some(if fetched.are_zeroed { Served { block, stale: 0..0 } } else { block.into() })
    }

    /// # Safety
    /// The run was just taken, and holds a block of the class.
    #[inline]
    unsafe fn make_span(
        &self,
        class: SizeClass,
        Taken { run, stale, .. }: Taken,
        trip: &Trip,
    ) -> Option<Span> {
        // SAFETY: passed on to the caller.
        unsafe {
            if self.pages.charge_bitmap(run, Span::planes_for(run, class), trip).is_none() {
                self.pages.put(run, trip);
                return None;
            }
            Some(Span::new(run, class, stale.is_empty()))
        }
    }

    #[inline]
    pub(in crate::heap) fn shard_of(&self, block: Block) -> Shard {
        Shard::from_byte(self.pages.map.any_tag(block.address()).map_or(0, Tag::shard))
    }

    /// Sends blocks home to their spans, taking each shard's lock once. It leaves `blocks` in disorder.
    ///
    /// # Safety
    /// The blocks are the caller's to give up, or else misuse that their tags or bitmaps show.
    pub(in crate::heap) unsafe fn give(
        &self,
        class: SizeClass,
        mut blocks: &mut [Block],
        trip: &Trip,
    ) {
        let (emptied, tag_of) = (Emptied::new(), |address| self.pages.map.any_tag(address));
        while let Some(shard) = blocks.first().map(|&block| self.shard_of(block)) {
            let (mut next, mut for_other_shards) = (0, 0);
            self.with_list(shard, class, |list| {
                // One finds the spans idle, and the next releases their pages.
                self.shared(shard, class).searches_left.store(2, Relaxed);
                while let Some(rest) = blocks.get(next..) {
                    // SAFETY: the list is the class's and the shard's.
                    next += unsafe { list.give((class, shard.to_byte()), rest, tag_of, &emptied) };
                    let Some(&refused) = blocks.get(next) else { break };
                    // The first block's shard can differ only through misuse, which must not loop.
                    if next > 0 && self.shard_of(refused) != shard {
                        blocks.swap(for_other_shards, next);
                        for_other_shards += 1;
                    } else {
                        trip.faults.note(self.why_refused(class, refused.address()));
                    }
                    next += 1;
                }
            });
            blocks = blocks.get_mut(..for_other_shards).unwrap_or_default();
        }
        // SAFETY: the runs hold no blocks.
        emptied.for_each(|run| unsafe { self.pages.put(run, trip) });
    }

    #[cold]
    fn why_refused(&self, class: SizeClass, address: usize) -> Fault {
        let tag_of = |address| self.pages.map.tag(address);
        match tag_of(address).and_then(|tag| tag.block_at(address, Fit::Class(class))) {
            Some(_) => Fault::new(MisuseKind::DoubleFree, address),
            None => Tag::diagnose(address, UNIT, tag_of),
        }
    }

    /// Whether a block's span has it as free.
    #[inline(never)]
    pub(in crate::heap) fn is_free(&self, class: SizeClass, block: Block) -> bool {
        self.pages.map.any_tag(block.address()).is_some_and(|tag| {
            let shard = Shard::from_byte(tag.shard());
            // SAFETY: the list is the class's and the shard's.
            self.with_list(shard, class, |list| unsafe {
                list.has((tag, class, shard.to_byte()), block)
            })
        })
    }
}
