//! The chunk source and the fallback refuse.

use std::cell::Cell;

use blockpool::__testing::{Request, refuse_requests};

use crate::harness::forms::{Bound, Checks, FORMS, Family, Form};
use crate::harness::shadow::{Contents, Model, Via};
use crate::layouts::{is_unbounded, on_forms};
use crate::support::{child, layout};

const MIB: usize = 1 << 20;

#[derive(Clone, Copy, Debug)]
enum Outage {
    /// So many requests in a row, from this one on.
    Run {
        from: usize,
        len: usize,
    },
    Above(usize),
}

thread_local! {
    static OUTAGE: Cell<Option<Outage>> = const { Cell::new(None) };
    static REQUESTS: Cell<usize> = const { Cell::new(0) };
}

fn refuses(size: usize) -> bool {
    let nth = REQUESTS.replace(REQUESTS.get() + 1);
    OUTAGE.get().is_some_and(|outage| match outage {
        Outage::Run { from, len } => nth >= from && nth - from < len,
        Outage::Above(most) => size > most,
    })
}

fn size_asked(request: Request) -> Option<usize> {
    match request {
        Request::Map(size) | Request::System(size) => Some(size),
        Request::Purge(_) | Request::Barrier => None,
    }
}

/// Runs `work` with every source of memory subject to the outage. Returns how many requests it made.
fn during(outage: Outage, model: &mut Model<'_>, work: impl FnOnce(&mut Model<'_>)) -> usize {
    REQUESTS.set(0);
    OUTAGE.set(Some(outage));
    model.spy.refuse(|size, _| refuses(size));
    // SAFETY: `refuses` only uses cells that have no destructor.
    unsafe { refuse_requests(Some(|request| size_asked(request).is_some_and(refuses))) };
    model.expects_failures = true;
    work(model);
    model.expects_failures = false;
    OUTAGE.set(None);
    model.spy.relent();
    REQUESTS.get()
}

/// Needs first and later chunks, and every method of the fallback.
fn work(model: &mut Model<'_>) {
    let large = if model.form.family == Family::ProcessWide { 900_000 } else { 30_000 };
    for (size, align, via) in [
        (24, 8, Via::GlobalAlloc),
        (large, 8, Via::Allocator),
        (100, 1, Via::Allocator),
        (large, 8, Via::GlobalAlloc),
        (100, 64 << 10, Via::Allocator),
        (3, 1, Via::Allocator),
        (large, 8, Via::Allocator),
        (64, 8, Via::GlobalAlloc),
    ] {
        let contents = if via == Via::Allocator { Contents::Zeroed } else { Contents::Any };
        model.allocate(layout(size, align), via, contents);
        model.check();
    }
    for size in [5000, MIB + 1, MIB + 5000, 50] {
        if model.live() > 0 {
            model.resize(0, 0, layout(size, 8), Contents::Zeroed);
            model.check();
        }
    }
}

/// Whether the work got as far as the outage. The model sees to live data and to leaks.
fn survives(form: &Form, from: usize, len: usize) -> bool {
    let mut requests = 0;
    form.run(|model| {
        requests = during(Outage::Run { from, len }, model, work);
        work(model);
    });
    requests > from
}

#[test]
fn every_form_survives_a_refusal_at_every_point() {
    for form in FORMS.iter().filter(|form| form.bound != Bound::Buffer) {
        // One refusal is mostly made good by a retry, and a few may be.
        for len in [1, 3, usize::MAX] {
            let points = (0..).take_while(|&from| survives(form, from, len)).count();
            assert!(points > 0, "{} never asked for memory", form.name);
        }
    }
}

/// Only a process's first requests are for a thread cache and the address map.
#[test]
fn a_fresh_process_survives_a_refusal_of_its_first_requests() {
    for form in FORMS.iter().filter(|form| form.family == Family::ProcessWide) {
        for (from, len) in (0..4).flat_map(|from| [(from, 1), (from, usize::MAX)]) {
            let case = format!("{}, {len} from {from}", form.name);
            if let Some(outcome) = child::run(&case, || assert!(survives(form, from, len))) {
                assert!(outcome.finished(), "{case}: {}\n{}", outcome.status, outcome.stderr);
            }
        }
    }
}

#[test]
fn one_refusal_never_reaches_the_caller_of_a_plain_form() {
    for form in FORMS.iter().filter(|form| is_unbounded(form) && form.checks == Checks::Plain) {
        for from in 0..12 {
            form.run(|model| {
                during(Outage::Run { from, len: 1 }, model, |model| {
                    model.expects_failures = false;
                    work(model);
                });
            });
        }
    }
}

#[test]
fn a_refused_reallocation_keeps_the_old_block() {
    on_forms(is_unbounded, |model| {
        for via in [Via::Allocator, Via::GlobalAlloc] {
            for (size, align) in [(64, 64), (5000, 4096), (MIB + 1, 8), (MIB + 1, 4096)] {
                model.allocate(layout(size, align), via, Contents::Any);
                during(Outage::Above(0), model, |model| {
                    assert!(model.resize(0, 0, layout(24 * MIB, align), Contents::Any).is_none());
                });
                model.check();
                model.free_all();
            }
        }
    });
}

#[test]
fn growth_backs_off_to_chunks_that_the_source_grants() {
    on_forms(
        |form| form.family != Family::Fixed && is_unbounded(form),
        |model| {
            during(Outage::Above(MIB), model, |model| {
                for _ in 0..2000 {
                    let block = model.allocate(layout(4000, 8), Via::Allocator, Contents::Any);
                    assert!(block.is_some_and(|block| block.pooled), "{}", model.form.name);
                }
            });
        },
    );
}

#[test]
fn the_heap_sends_a_request_to_the_fallback_when_no_chunk_is_granted() {
    on_forms(
        |form| form.family == Family::ProcessWide && form.checks == Checks::Plain,
        |model| {
            during(Outage::Above(300), model, |model| {
                for via in [Via::Allocator, Via::GlobalAlloc] {
                    let block = model.allocate(layout(100, 8), via, Contents::Zeroed);
                    assert!(block.is_some_and(|block| !block.pooled), "{}", model.form.name);
                }
            });
            // They are in a pooled class, and still not the pool's.
            model.check();
            assert!(model.resize(0, 255, layout(101, 8), Contents::Any).unwrap().pooled);
        },
    );
}

#[test]
fn empty_chunks_are_released_before_a_refused_request_is_tried_again() {
    on_forms(
        |form| form.family != Family::Fixed && form.checks != Checks::Sampled && is_unbounded(form),
        |model| {
            for _ in 0..1000 {
                model.allocate(layout(4000, 8), Via::Allocator, Contents::Any);
            }
            model.free_all();
            let reserved = model.heap.stats().reserved_bytes;
            let large =
                layout(if model.form.family == Family::ProcessWide { 24 } else { 3 } * MIB, 8);
            if model.form.family == Family::ProcessWide {
                // Neither a chunk nor the fallback is granted until the heap has given up its own.
                thread_local!(static PURGED: Cell<bool> = const { Cell::new(false) });
                // SAFETY: the closure only uses a cell that has no destructor.
                unsafe {
                    refuse_requests(Some(|request| {
                        PURGED.set(PURGED.get() || matches!(request, Request::Purge(_)));
                        size_asked(request).is_some() && !PURGED.get()
                    }));
                    PURGED.set(false);
                    assert!(model.allocate(large, Via::GlobalAlloc, Contents::Any).is_some());
                    refuse_requests(None);
                }
                model.free_all();
                model.trim();
            } else {
                model.spy.refuse(move |size, held| size + held > reserved);
                model.allocate(large, Via::GlobalAlloc, Contents::Any);
            }
            assert!(model.heap.stats().reserved_bytes < reserved, "{}", model.form.name);
        },
    );
}

#[test]
fn refused_purges_and_fences_lose_nothing() {
    on_forms(
        |form| form.family == Family::ProcessWide,
        |model| {
            // SAFETY: the closure neither allocates nor panics.
            unsafe { refuse_requests(Some(|request| size_asked(request).is_none())) };
            for size in [100, 40_000, 300_000, 5 * MIB] {
                work(model);
                model.allocate(layout(size, 8), Via::Allocator, Contents::Any);
                model.free(model.live() - 1, 0);
                model.trim();
                // What the system would not take is not zero.
                model.allocate(layout(size, 8), Via::GlobalAlloc, Contents::Zeroed);
                model.check();
            }
            // SAFETY: this only removes the hook.
            unsafe { refuse_requests(None) };
        },
    );
}

#[test]
fn the_limit_can_refuse_at_every_point() {
    on_forms(
        |form| form.family == Family::ProcessWide,
        |model| {
            let before = model.heap.stats().failures;
            for room in (0..40).map(|step| step * step * 4096) {
                model.set_limit(Some(room));
                work(model);
                model.free_all();
                model.trim();
            }
            assert!(model.heap.stats().failures > before, "{}", model.form.name);
        },
    );
}
