//! Chooses preemptions by their place in the source.
//!
//! Most steps are in a few loops, so a choice among steps would seldom fall in a short window that
//! is passed once. Each seed instead makes a random few sites *hot*.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::panic::Location;
use std::ptr;

use fastrand::Rng;

use crate::dice::Dice;

pub type Site = &'static Location<'static>;

/// Several times the number of sites.
const TABLE: usize = 2048;

#[derive(Clone, Copy)]
struct Entry {
    site: Site,
    /// The next visit preempts with a chance of one in this. It is zero for a site that is not hot.
    odds: u64,
}

pub struct Sites {
    salt: u64,
    hot_one_in: u64,
    /// An open hash table by address, since it is consulted at every step.
    entries: Vec<Option<Entry>>,
}

/// The path within the package, which is the same in every checkout.
pub fn file(site: Site) -> &'static str {
    site.file().rsplit("src/").next().unwrap_or_default()
}

impl Sites {
    pub fn new(rng: &mut Rng) -> Self {
        let hot_one_in = rng.scale(2, 64) as u64;
        Self { salt: rng.u64(..), hot_one_in, entries: vec![None; TABLE] }
    }

    /// Counts a visit, and says whether it is preempted.
    pub fn preempts(&mut self, site: Site, rng: &mut Rng) -> bool {
        let home = ptr::from_ref(site).addr() / size_of::<Location<'_>>();
        let index = (home..home + TABLE)
            .map(|index| index % TABLE)
            .find(|&index| self.entries[index].is_none_or(|entry| ptr::eq(entry.site, site)))
            .expect("the table has room for every site");
        let entry = self.entries[index].get_or_insert_with(|| {
            let mut hasher = DefaultHasher::new();
            (self.salt, file(site), site.line(), site.column()).hash(&mut hasher);
            let mut own = Rng::with_seed(hasher.finish());
            let odds = if own.one_in(self.hot_one_in) { own.scale(1, 64) as u64 } else { 0 };
            Entry { site, odds }
        });
        let preempts = entry.odds > 0 && rng.one_in(entry.odds);
        if preempts {
            // A site cools, so that one in a loop is tried early and late without taking over.
            entry.odds *= 2;
        }
        preempts
    }
}
