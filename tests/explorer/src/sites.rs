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

#[derive(Clone, Copy, PartialEq)]
pub struct FileId(u64);

#[derive(Clone, Copy)]
struct Entry {
    site: Site,
    file: FileId,
    /// A visit preempts with a chance of one in this, at first. It is zero for a site that is not hot.
    odds: u64,
    /// The chance has been halved so many times since that many reheats.
    halvings: u32,
    reheats: u64,
}

pub struct Visit {
    pub file: FileId,
    pub preempts: bool,
}

pub struct Sites {
    salt: u64,
    hot_one_in: u64,
    reheat_one_in: u64,
    reheats: u64,
    /// An open hash table by address, since it is consulted at every step.
    entries: Vec<Option<Entry>>,
}

/// The path within the package, which is the same in every checkout.
pub fn file(site: Site) -> &'static str {
    site.file().rsplit("src/").next().unwrap_or_default()
}

fn hash(key: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    key.hash(&mut hasher);
    hasher.finish()
}

impl Entry {
    #[cold]
    fn new(site: Site, salt: u64, hot_one_in: u64) -> Self {
        let mut rng = Rng::with_seed(hash((salt, file(site), site.line(), site.column())));
        // A real thread is most likely to lose its processor in a system call.
        let is_hot = rng.one_in(if file(site).starts_with("system/") { 4 } else { hot_one_in });
        let odds = if is_hot { rng.scale(1, 32) as u64 } else { 0 };
        Self { site, file: FileId(hash(file(site))), odds, halvings: 0, reheats: 0 }
    }
}

impl Sites {
    pub fn new(rng: &mut Rng) -> Self {
        let (hot_one_in, reheat_one_in) = (rng.scale(2, 16) as u64, rng.scale(1, 4) as u64);
        Self {
            salt: rng.u64(..),
            hot_one_in,
            reheat_one_in,
            reheats: 0,
            entries: vec![None; TABLE],
        }
    }

    /// Now and then between actions the sites start afresh, or the end of a program would be calm.
    pub fn may_reheat(&mut self, rng: &mut Rng) {
        self.reheats += u64::from(rng.one_in(self.reheat_one_in));
    }

    pub fn visit(&mut self, site: Site, rng: &mut Rng) -> Visit {
        let home = ptr::from_ref(site).addr() / size_of::<Location<'_>>();
        let index = (home..home + TABLE)
            .map(|index| index % TABLE)
            .find(|&index| self.entries[index].is_none_or(|entry| ptr::eq(entry.site, site)))
            .expect("the table has room for every site");
        let entry =
            self.entries[index].get_or_insert_with(|| Entry::new(site, self.salt, self.hot_one_in));
        if entry.reheats != self.reheats {
            (entry.halvings, entry.reheats) = (0, self.reheats);
        }
        let preempts = entry.odds > 0 && rng.one_in(entry.odds << entry.halvings);
        if preempts {
            // A site cools, so that one in a loop is tried early and late without taking over.
            entry.halvings += 2;
        }
        Visit { file: entry.file, preempts }
    }
}
