//! `TypedPool` against `Box` and slab, on 64-byte values. Every store starts empty and grows.

use std::hint::black_box;
use std::time::Duration;

use allocator_api2::boxed::Box as BoxIn;
use blockpool::{PoolAlloc, TypedPool};
use mimalloc::MiMalloc;
use slab::Slab;

use crate::via_global::ViaGlobal;
use crate::{Contest, operations, randoms, timed, warmed};

type Value = [usize; 8];

#[derive(Clone, Copy, Debug)]
enum Pattern {
    /// Replaces one of a thousand values at random.
    Churn,
    /// Stores all the values, and then takes them out in the same order.
    Bulk,
}

impl Pattern {
    /// An operation stores one value, and takes one out.
    fn run<S, H>(
        self,
        mut store: S,
        insert: impl Fn(&mut S, Value) -> H,
        remove: impl Fn(&mut S, H) -> Value,
    ) -> Duration {
        // The handles escape with their list. Passing each through `black_box` would stall on any
        // that is wider than a word, which is stored in halves and loaded whole.
        let insert = |store: &mut S, n| insert(store, [n; 8]);
        let remove = |store: &mut S, handle| _ = black_box(remove(store, handle)[0]);
        let mut live = Vec::with_capacity(operations());
        let (store, live) = black_box((&mut store, &mut live));
        warmed(|| match self {
            Self::Churn => {
                live.extend((0..1024).map(|n| insert(store, n)));
                let time = timed(|| {
                    for n in randoms() {
                        let old = std::mem::replace(&mut live[n % 1024], insert(store, n));
                        remove(store, old);
                    }
                });
                live.drain(..).for_each(|handle| remove(store, handle));
                time
            }
            Self::Bulk => timed(|| {
                live.extend((0..operations()).map(|n| insert(store, n)));
                black_box(&mut *live).drain(..).for_each(|handle| remove(store, handle));
            }),
        })
    }

    fn on_typed_pool(self) -> Duration {
        let pool = TypedPool::growing();
        self.run(&pool, |&mut pool, value| pool.alloc(value), |_, boxed| *boxed)
    }

    fn on_system(self) -> Duration {
        self.run((), |(), value| Box::new(value), |(), boxed| *boxed)
    }

    fn on_pool_alloc(self) -> Duration {
        self.run((), |(), value| BoxIn::new_in(value, PoolAlloc::new()), |(), boxed| *boxed)
    }

    fn on_mimalloc(self) -> Duration {
        self.run((), |(), value| BoxIn::new_in(value, ViaGlobal(MiMalloc)), |(), boxed| *boxed)
    }
}

pub fn contests() -> Vec<Contest> {
    let contest = |pattern: Pattern| Contest {
        name: format!("TypedPool {pattern:?}"),
        contenders: vec![
            ("TypedPool", Box::new(move || pattern.on_typed_pool())),
            ("Box, System", Box::new(move || pattern.on_system())),
            ("Box, mimalloc", Box::new(move || pattern.on_mimalloc())),
            ("Box, PoolAlloc", Box::new(move || pattern.on_pool_alloc())),
            ("slab", Box::new(move || pattern.run(Slab::new(), Slab::insert, Slab::remove))),
        ],
        target: None,
    };
    [Pattern::Churn, Pattern::Bulk].map(contest).into()
}
