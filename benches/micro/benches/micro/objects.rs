//! `TypedPool` against `Box` and slab, on 64-byte values. Every store starts empty and grows.

use std::hint::black_box;
use std::time::Duration;

use allocator_api2::boxed::Box as BoxIn;
use blockpool::{FixedOptions, TypedPool};
use mimalloc::MiMalloc;
use slab::Slab;

use crate::via_global::ViaGlobal;
use crate::{Contest, OPERATIONS, randoms, timed, warmed};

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
        let insert = |store: &mut S, n| black_box(insert(store, [n; 8]));
        let remove = |store: &mut S, handle| _ = black_box(remove(store, handle)[0]);
        let (store, mut live) = (&mut store, Vec::with_capacity(OPERATIONS));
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
                live.extend((0..OPERATIONS).map(|n| insert(store, n)));
                live.drain(..).for_each(|handle| remove(store, handle));
            }),
        })
    }

    fn on_typed_pool(self) -> Duration {
        let pool = TypedPool::<Value>::lazy(FixedOptions::of::<Value>(256).growing::<2>());
        self.run(&pool, |&mut pool, value| pool.alloc(value), |_, boxed| *boxed)
    }

    fn on_system(self) -> Duration {
        self.run((), |(), value| Box::new(value), |(), boxed| *boxed)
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
            ("slab", Box::new(move || pattern.run(Slab::new(), Slab::insert, Slab::remove))),
        ],
        target: None,
    };
    [Pattern::Churn, Pattern::Bulk].map(contest).into()
}
