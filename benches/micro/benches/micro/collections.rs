//! `Pool` against other allocators, under collections that come and go.
//!
//! bumpalo is there as a floor: it does not reuse freed memory, and is reset between rounds.

use std::alloc::System;
use std::hint::black_box;
use std::time::Duration;

use allocator_api2::alloc::Allocator;
use allocator_api2::boxed::Box as BoxIn;
use allocator_api2::vec::Vec as VecIn;
use blockpool::Pool;
use bumpalo::Bump;
use hashbrown::HashMap;
use mimalloc::MiMalloc;
use talc::TalcCell;
use talc::cell::TalcSyncCell;
use talc::source::Claim;

use crate::via_global::ViaGlobal;
use crate::{Contest, operations, randoms, timed, warmed};

#[derive(Clone, Copy, Debug)]
enum Churn {
    Box,
    Vec,
    HashMap,
}

/// Replaces one of a thousand values at random, `count` times.
fn replace<T>(count: usize, make: impl Fn(usize) -> T) -> Duration {
    let mut live: Vec<_> = (0..1024).map(&make).collect();
    timed(|| randoms().take(count).for_each(|n| live[n % 1024] = black_box(make(n >> 10))))
}

impl Churn {
    /// An operation is one box, or one element. A collection has 16 on average.
    fn run(self, pool: impl Allocator + Copy) -> Duration {
        let keys = |random: usize| 0..1 + (random % 31) as u64;
        match self {
            Self::Box => replace(operations(), |n| BoxIn::new_in([n as u64; 8], pool)),
            Self::Vec => replace(operations() / 16, |n| {
                let mut vector = VecIn::new_in(pool);
                keys(n).for_each(|key| vector.push(key));
                vector
            }),
            Self::HashMap => replace(operations() / 16, |n| {
                let mut map = HashMap::new_in(pool);
                keys(n).for_each(|key| _ = map.insert(key, key));
                map
            }),
        }
    }

    fn on(self, pool: impl Allocator) -> Duration {
        warmed(|| self.run(&pool))
    }

    fn on_talc(self) -> Duration {
        let mut arena = Vec::<u8>::with_capacity(16 << 20);
        // SAFETY: the arena outlives the allocator, and only this thread uses either.
        let talc = unsafe {
            TalcSyncCell::new(TalcCell::new(Claim::new(arena.as_mut_ptr(), arena.capacity())))
        };
        self.on(ViaGlobal(talc))
    }

    fn on_bumpalo(self) -> Duration {
        let mut bump = Bump::with_capacity(128 << 20);
        warmed(|| {
            bump.reset();
            self.run(&bump)
        })
    }
}

pub fn contests() -> Vec<Contest> {
    let contest = |churn: Churn| Contest {
        name: format!("Pool {churn:?} churn"),
        contenders: vec![
            ("Pool", Box::new(move || churn.on(Pool::new()))),
            ("System", Box::new(move || churn.on(ViaGlobal(System)))),
            ("mimalloc", Box::new(move || churn.on(ViaGlobal(MiMalloc)))),
            ("talc", Box::new(move || churn.on_talc())),
            ("bumpalo (no reuse)", Box::new(move || churn.on_bumpalo())),
        ],
        target: Some(1.0),
    };
    [Churn::Box, Churn::Vec, Churn::HashMap].map(contest).into()
}
