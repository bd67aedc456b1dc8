//! Chooses preemptions by their place in the source.
//!
//! Most steps are in a few loops, so a choice among steps would seldom fall in a short window that
//! is passed once. A choice among sites does.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::panic::Location;
use std::ptr;

use fastrand::Rng;

use crate::dice::Dice;

pub type Site = &'static Location<'static>;

/// Several times the number of sites.
const TABLE: usize = 2048;

#[derive(Clone, Copy)]
enum Strategy {
    /// A random one in so many sites preempts often, and the others never.
    Hot { one_in: u64, salt: u64 },
    /// Any site may preempt, with these odds at first. They lengthen as it becomes familiar, which
    /// saves the preemptions for code that seldom runs.
    Rare { odds: u64 },
}

#[derive(Clone, Copy)]
struct Entry {
    site: Site,
    /// The odds that a first visit preempts. They are zero if none does.
    odds: u64,
    /// The last epoch in which it was visited, and how many such there have been.
    epoch: u64,
    epochs: u64,
    /// These are counted within the epoch.
    visits: u64,
    preemptions: u32,
}

pub struct Sites {
    strategy: Strategy,
    /// How many actions have begun.
    epoch: u64,
    /// An open hash table by address, since it is consulted at every step.
    entries: Vec<Option<Entry>>,
}

/// The path within the package, which is the same in every checkout.
pub fn file(site: Site) -> &'static str {
    site.file().rsplit("src/").next().unwrap_or_default()
}

impl Entry {
    #[cold]
    fn new(site: Site, strategy: Strategy) -> Self {
        let odds = match strategy {
            Strategy::Rare { odds } => odds,
            Strategy::Hot { one_in, salt } => {
                let mut hasher = DefaultHasher::new();
                (salt, file(site), site.line(), site.column()).hash(&mut hasher);
                let mut rng = Rng::with_seed(hasher.finish());
                // A real thread is most likely to lose its processor in a system call.
                let is_hot = rng.one_in(if file(site).starts_with("system/") { 4 } else { one_in });
                if is_hot { rng.scale(1, 32) as u64 } else { 0 }
            }
        };
        Self { site, odds, epoch: u64::MAX, epochs: 0, visits: 0, preemptions: 0 }
    }
}

impl Sites {
    pub fn new(rng: &mut Rng) -> Self {
        let strategy = if rng.bool() {
            Strategy::Hot { one_in: rng.scale(2, 16) as u64, salt: rng.u64(..) }
        } else {
            Strategy::Rare { odds: rng.scale(4, 32) as u64 }
        };
        Self { strategy, epoch: 0, entries: vec![None; TABLE] }
    }

    pub fn preempts_seldom(&self) -> bool {
        matches!(self.strategy, Strategy::Rare { .. })
    }

    pub fn begin_epoch(&mut self) {
        self.epoch += 1;
    }

    /// Counts a visit, and says whether it is preempted.
    pub fn preempts(&mut self, site: Site, rng: &mut Rng) -> bool {
        let home = ptr::from_ref(site).addr() / size_of::<Location<'_>>();
        let index = (home..home + TABLE)
            .map(|index| index % TABLE)
            .find(|&index| self.entries[index].is_none_or(|entry| ptr::eq(entry.site, site)))
            .expect("the table has room for every site");
        let entry = self.entries[index].get_or_insert_with(|| Entry::new(site, self.strategy));
        if entry.odds == 0 {
            return false;
        }
        if entry.epoch != self.epoch {
            *entry = Entry {
                epoch: self.epoch,
                epochs: entry.epochs + 1,
                visits: 0,
                preemptions: 0,
                ..*entry
            };
        }
        entry.visits += 1;
        // Either way, a site in a loop is tried early and late without taking over.
        let familiarity = match self.strategy {
            Strategy::Hot { .. } => 4u64.pow(entry.preemptions),
            // A load is two visits.
            Strategy::Rare { .. } => entry.epochs.pow(2) * entry.visits.div_ceil(2),
        };
        let preempts = rng.one_in(entry.odds * familiarity);
        entry.preemptions += u32::from(preempts);
        preempts
    }
}
