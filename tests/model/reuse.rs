//! Freed memory is used again, by any class.

use crate::harness::forms::{Bound, Checks, Family};
use crate::harness::shadow::{Contents, Model, Via};
use crate::layouts::{is_unbounded, on_forms};
use crate::support::layout;

/// Allocates up to `most` bytes in blocks of `size`, and returns how many it got.
fn fill(model: &mut Model<'_>, size: usize, most: usize) -> usize {
    let mut allocate = || model.allocate(layout(size, 8), Via::Allocator, Contents::Any);
    (0..most / size).map_while(|_| allocate()).count() * size
}

#[test]
fn memory_emptied_by_one_class_serves_the_others() {
    on_forms(
        |form| form.family != Family::Fixed && form.checks == Checks::Plain && is_unbounded(form),
        |model| {
            fill(model, 256, 5 << 20);
            let reserved = model.heap.stats().reserved_bytes;
            for size in [1024, 128, 2048, 512] {
                model.free_all();
                fill(model, size, 3 << 20);
                let now = model.heap.stats().reserved_bytes;
                assert!(now <= reserved, "{}: {reserved} grew to {now}", model.form.name);
            }
        },
    );
}

#[test]
fn a_bounded_pool_can_be_filled_with_one_size_after_another() {
    on_forms(
        |form| form.family == Family::Classed && !is_unbounded(form),
        |model| {
            // A sampled pool's held blocks make the totals vary.
            if model.form.checks == Checks::Sampled {
                return;
            }
            let sizes = [64, 512, 128, 256];
            let fresh = sizes.map(|size| {
                let got = fill(model, size, usize::MAX);
                model.free_all();
                model.trim();
                got
            });
            for (size, fresh) in sizes.into_iter().zip(fresh) {
                let got = fill(model, size, usize::MAX);
                assert!(got > 0 && got >= fresh * 2 / 3, "{}: {got} of {fresh}", model.form.name);
                if let (Bound::Limit(limit), Checks::Plain) = (model.form.bound, model.form.checks)
                {
                    assert!(got >= limit / 2, "{}: {got} of {limit}", model.form.name);
                }
                model.free_all();
            }
        },
    );
}

#[test]
fn churn_at_the_end_of_a_chunk_never_calls_the_backing() {
    on_forms(
        |form| {
            form.family != Family::ProcessWide && form.checks == Checks::Plain && is_unbounded(form)
        },
        |model| {
            while model.heap.stats().chunks < 3 {
                fill(model, 64, 64);
            }
            let calls = model.spy.calls();
            for _ in 0..10_000 {
                model.free(model.live() - 1, 0);
                fill(model, 64, 64);
            }
            assert_eq!(model.spy.calls(), calls, "{}", model.form.name);
        },
    );
}
