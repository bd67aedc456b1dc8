//! The tables of one profile: the sums for each call stack, and the samples that are live.
//!
//! Nothing here uses the global allocator or panics, and a table that cannot grow is only full.

use core::ops::Range;
use core::time::Duration;

use allocator_api2_02::vec::Vec;
use hashbrown::HashTable;

use super::capped::Capped;
use super::counts::{Counts, Weight};
use super::hash::hash;
use super::options::ProfileOptions;
use super::snapshot::Snapshot;
use crate::sample::Odds;

/// A sampled block that is live.
#[derive(Clone, Copy)]
pub(super) struct Sample {
    pub(super) address: usize,
    size: usize,
    /// An index into `Recorder::sites`, or `None` for the unknown stack.
    site: Option<u32>,
}

/// The latest time at which the live bytes were at their highest.
#[derive(Clone, Copy, Default)]
struct Peak {
    /// Goes up with each new peak.
    serial: u64,
    bytes: i64,
    time: Duration,
}

/// A call stack and its sums.
#[derive(Clone, Default)]
struct Site {
    /// Its part of `Recorder::addresses`.
    stack: Range<usize>,
    /// As they were at `updated`, when the peak's serial number was `peak_serial`.
    counts: Counts,
    updated: Duration,
    peak_serial: u64,
}

impl Site {
    /// Catches up with what happened while `counts.live` stayed the same. So a new peak costs
    /// nothing, however many sites there are.
    fn update(&mut self, peak: Peak, now: Duration) -> &mut Counts {
        if self.peak_serial != peak.serial {
            self.counts.at_peak = self.counts.live;
        }
        let micros = now.saturating_sub(self.updated).as_secs_f64() * 1e6;
        self.counts.lifetimes += self.counts.live.blocks() * micros;
        (self.updated, self.peak_serial) = (now, peak.serial);
        &mut self.counts
    }
}

/// Times are measured from the start of the profile, and never go back.
pub(super) struct Recorder {
    pub(super) odds: Odds,
    addresses: Vec<usize, Capped>,
    sites: Vec<Site, Capped>,
    sites_by_stack: HashTable<u32, Capped>,
    /// Stands for the stacks that could not be walked, or that there was no room for.
    unknown: Site,
    samples: HashTable<Sample, Capped>,
    dropped_samples: u64,
    live_bytes: i64,
    peak: Peak,
}

impl Recorder {
    pub(super) fn new(options: ProfileOptions) -> Self {
        // The shares leave 13 parts for the old copy of a table that is doubling.
        let share = |parts| Capped(options.memory_limit / 64 * parts);
        Self {
            odds: options.odds,
            addresses: Vec::new_in(share(16)),
            sites: Vec::new_in(share(8)),
            sites_by_stack: HashTable::new_in(share(1)),
            unknown: Site::default(),
            samples: HashTable::new_in(share(26)),
            dropped_samples: 0,
            live_bytes: 0,
            peak: Peak::default(),
        }
    }

    /// Counts a new block as allocated, and returns it for `insert`.
    pub(super) fn allocate(&mut self, address: usize, size: usize, stack: &[usize]) -> Sample {
        let sample = Sample { address, size, site: self.find_or_add_site(stack) };
        let weight = Weight::of_sample(size, self.odds);
        let counts = &mut self.site(sample).counts;
        counts.allocated = counts.allocated + weight;
        sample
    }

    /// Counts a block as live, if there is room. No live sample has its address.
    pub(super) fn insert(&mut self, sample: Sample, now: Duration) -> bool {
        let hasher = |sample: &Sample| hash(&[sample.address]);
        if self.samples.try_reserve(1, hasher).is_err() {
            self.dropped_samples += 1;
            return false;
        }
        self.samples.insert_unique(hasher(&sample), sample, hasher);
        self.add_live(sample, Weight::of_sample(sample.size, self.odds), now);
        if self.live_bytes >= self.peak.bytes {
            self.peak = Peak { serial: self.peak.serial + 1, bytes: self.live_bytes, time: now };
        }
        true
    }

    /// Counts a block as freed, if it is a sample.
    pub(super) fn remove(&mut self, address: usize, now: Duration) -> Option<Sample> {
        let entry = self.samples.find_entry(hash(&[address]), |sample| sample.address == address);
        let (sample, _) = entry.ok()?.remove();
        self.add_live(sample, -Weight::of_sample(sample.size, self.odds), now);
        Some(sample)
    }

    fn add_live(&mut self, sample: Sample, weight: Weight, now: Duration) {
        self.live_bytes = self.live_bytes.wrapping_add(weight.bytes);
        let peak = self.peak;
        let counts = self.site(sample).update(peak, now);
        counts.live = counts.live + weight;
        if counts.live.bytes >= counts.most.bytes {
            counts.most = counts.live;
        }
    }

    fn site(&mut self, sample: Sample) -> &mut Site {
        let known = sample.site.and_then(|index| self.sites.get_mut(index as usize));
        known.unwrap_or(&mut self.unknown)
    }

    fn find_or_add_site(&mut self, stack: &[usize]) -> Option<u32> {
        if stack.is_empty() {
            return None;
        }
        let Self { addresses, sites, sites_by_stack, .. } = self;
        let stack_of = |&index: &u32| {
            let site = sites.get(index as usize);
            site.and_then(|site| addresses.get(site.stack.clone())).unwrap_or_default()
        };
        if let Some(&index) = sites_by_stack.find(hash(stack), |index| stack_of(index) == stack) {
            return Some(index);
        }
        let (index, start) = (u32::try_from(sites.len()).ok()?, addresses.len());
        sites_by_stack.try_reserve(1, |index| hash(stack_of(index))).ok()?;
        sites.try_reserve(1).ok()?;
        // Powers of two fill the table's share of the memory.
        let room = (start + stack.len()).checked_next_power_of_two()?;
        addresses.try_reserve_exact(room - start).ok()?;
        addresses.extend_from_slice(stack);
        sites.push(Site { stack: start..addresses.len(), ..Site::default() });
        // There is room, so nothing is hashed again.
        sites_by_stack.insert_unique(hash(stack), index, |_| 0);
        Some(index)
    }

    /// Fills an empty snapshot without growing its vectors.
    ///
    /// # Errors
    /// How many addresses and stacks it needs room for.
    pub(super) fn copy_to(&self, copy: &mut Snapshot, now: Duration) -> Result<(), (usize, usize)> {
        let (addresses, stacks) = (self.addresses.len(), self.sites.len() + 1);
        if copy.addresses.capacity() < addresses || copy.stacks.capacity() < stacks {
            return Err((addresses, stacks));
        }
        copy.addresses.extend_from_slice(&self.addresses);
        for site in self.sites.iter().chain([&self.unknown]) {
            let counts = *site.clone().update(self.peak, now);
            if !counts.is_empty() {
                copy.stacks.push((site.stack.clone(), counts));
            }
        }
        copy.interval = self.odds.mean();
        copy.dropped_samples = self.dropped_samples;
        (copy.elapsed, copy.peak_time) = (now, self.peak.time);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    fn snapshot(recorder: &Recorder, now: Duration) -> Snapshot {
        let mut copy = Snapshot::default();
        while let Err((addresses, stacks)) = recorder.copy_to(&mut copy, now) {
            copy.addresses.reserve(addresses);
            copy.stacks.reserve(stacks);
        }
        copy
    }

    /// The model brings every stack up to date at every step, one microsecond apart.
    #[test]
    fn lazy_sums_equal_eager_ones() {
        let mut random = fastrand::Rng::with_seed(1);
        for count in 0..256 {
            let step = |_| (random.usize(..12), random.usize(1..5), random.usize(..4));
            let steps = std::vec::Vec::from_iter((0..count).map(step));
            let mut recorder = Recorder::new(ProfileOptions::new().interval(1));
            let (mut live, mut model) = (BTreeMap::new(), [Counts::default(); 4]);
            let mut peak = 0;
            for (step, &(address, size, depth)) in steps.iter().enumerate() {
                let now = Duration::from_micros(step as u64);
                if let Some((weight, depth)) = live.remove(&address) {
                    assert!(recorder.remove(address, now).is_some());
                    let counts: &mut Counts = &mut model[depth];
                    counts.live = counts.live + -(weight as Weight);
                } else {
                    assert!(recorder.remove(address, now).is_none());
                    let sample = recorder.allocate(address, size, &[7, 7, 7][..depth]);
                    assert!(recorder.insert(sample, now));
                    let (weight, counts) =
                        (Weight::of_sample(size, recorder.odds), &mut model[depth]);
                    live.insert(address, (weight, depth));
                    (counts.live, counts.allocated) =
                        (counts.live + weight, counts.allocated + weight);
                    if counts.live.bytes >= counts.most.bytes {
                        counts.most = counts.live;
                    }
                    let bytes = model.iter().map(|counts| counts.live.bytes).sum();
                    if bytes >= peak {
                        peak = bytes;
                        model.iter_mut().for_each(|counts| counts.at_peak = counts.live);
                    }
                }
                model.iter_mut().for_each(|counts| counts.lifetimes += counts.live.blocks());
            }
            let copy = snapshot(&recorder, Duration::from_micros(steps.len() as u64));
            assert_eq!(copy.stacks.len(), model.iter().filter(|c| !c.is_empty()).count());
            for (stack, counts) in copy.stacks() {
                let lifetimes = counts.lifetimes.round();
                assert_eq!(Counts { lifetimes, ..counts }, model[stack.len()]);
            }
        }
    }

    fn bytes_held(recorder: &Recorder) -> usize {
        recorder.addresses.capacity() * size_of::<usize>()
            + recorder.sites.capacity() * size_of::<Site>()
            + recorder.sites_by_stack.allocation_size()
            + recorder.samples.allocation_size()
    }

    /// Offers so many blocks, each from a stack of its own, and returns how many were kept as live.
    fn flood(recorder: &mut Recorder, blocks: usize) -> usize {
        let keep = |&n: &usize| {
            let sample = recorder.allocate(n * 16, 10, &[n; 30]);
            recorder.insert(sample, Duration::ZERO)
        };
        (0..blocks).filter(keep).count()
    }

    #[test]
    fn full_tables_stay_in_the_limit_and_keep_the_allocated_total() {
        for limit in [0, 1000, 100_000, 1 << 20] {
            let mut recorder = Recorder::new(ProfileOptions::new().interval(1).memory_limit(limit));
            let kept = flood(&mut recorder, 50_000);
            assert!(bytes_held(&recorder) <= limit);
            let copy = snapshot(&recorder, Duration::ZERO);
            assert_eq!(copy.total().allocated.bytes, 500_000);
            assert_eq!(copy.total().live.bytes, 10 * kept as i64);
            assert_eq!(copy.dropped_samples, 50_000 - kept as u64);
            assert!(copy.stacks().any(|(stack, _)| stack.is_empty()));
        }
    }

    #[test]
    fn the_default_limit_has_the_room_that_it_promises() {
        let mut recorder = Recorder::new(ProfileOptions::new());
        // Churn can leave half of a hash table unusable.
        assert_eq!(flood(&mut recorder, 2 * 450_000), 2 * 450_000);
        assert!(recorder.sites.len() > 65_000);
    }
}
