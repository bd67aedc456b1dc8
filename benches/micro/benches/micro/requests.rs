//! A loop of requests, each of which allocates from a pool that is reset or dropped after it.

use std::alloc::System;
use std::hint::black_box;
use std::mem;
use std::time::Duration;

use allocator_api2::alloc::Allocator;
use allocator_api2::boxed::Box as BoxIn;
use allocator_api2::vec::Vec as VecIn;
use blockpool::{Pool, PoolAlloc, PoolOptions};
use bumpalo::Bump;
use mimalloc::MiMalloc;

use crate::via_global::ViaGlobal;
use crate::{Contest, Sample, operations, randoms, timed, warmed};

type Field<A> = BoxIn<(usize, VecIn<u8, A>), A>;

/// An operation is one field: a box with a text of up to 200 bytes, in a list that grows.
fn parse<A: Allocator + Copy>(lengths: &[u8], pool: A) -> VecIn<Field<A>, A> {
    let mut fields = VecIn::new_in(pool);
    for &len in lengths {
        let mut text = VecIn::with_capacity_in(len.into(), pool);
        text.push(len);
        fields.push(BoxIn::new_in((fields.len(), text), pool));
    }
    black_box(fields)
}

fn serve(fields: usize, mut request: impl FnMut(&[u8])) -> Duration {
    let lengths: Vec<_> = randoms().take(operations()).map(|n| 1 + (n % 200) as u8).collect();
    warmed(|| timed(|| lengths.chunks(fields).for_each(&mut request)))
}

fn resetting<A: 'static>(fields: usize, make: fn() -> A, reset: impl Fn(&mut A) + 'static) -> Sample
where
    for<'a> &'a A: Allocator,
{
    Box::new(move || {
        let mut pool = make();
        serve(fields, |lengths| {
            mem::forget(parse(lengths, &pool));
            reset(&mut pool);
        })
    })
}

fn dropping<A: Allocator + 'static>(fields: usize, make: fn() -> A) -> Sample {
    Box::new(move || {
        let pool = make();
        serve(fields, |lengths| drop(parse(lengths, &pool)))
    })
}

fn with_a_pool_each(fields: usize, options: PoolOptions) -> Sample {
    Box::new(move || {
        serve(fields, |lengths| mem::forget(parse(lengths, &Pool::with_options(options))))
    })
}

pub fn contests() -> Vec<Contest> {
    let contest = |fields| Contest {
        name: format!("requests of {fields} fields"),
        contenders: vec![
            ("Pool, reset", resetting::<Pool>(fields, Pool::new, Pool::reset)),
            ("bumpalo, reset", resetting::<Bump>(fields, Bump::new, Bump::reset)),
            ("Pool, drop", dropping(fields, Pool::new)),
            ("PoolAlloc, drop", dropping(fields, PoolAlloc::new)),
            ("System, drop", dropping(fields, || ViaGlobal(System))),
            ("mimalloc, drop", dropping(fields, || ViaGlobal(MiMalloc))),
        ],
        target: None,
    };
    let usual = PoolOptions::new();
    let new_pools = Contest {
        name: "a new pool for 20 fields".into(),
        contenders: vec![
            ("PoolAlloc, drop", dropping(20, PoolAlloc::new)),
            ("Pool", with_a_pool_each(20, usual)),
            ("Pool, first chunk 32 KiB", with_a_pool_each(20, usual.first_chunk(32 << 10))),
            ("Pool, first chunk 4 KiB", with_a_pool_each(20, usual.first_chunk(4 << 10))),
        ],
        target: None,
    };
    [20, 1000, 50_000].map(contest).into_iter().chain([new_pools]).collect()
}
