//! Random operation sequences. `PROPTEST_CASES` makes the run longer.

use proptest::prelude::*;
use proptest::test_runner::{RngSeed, TestRunner};

use crate::harness::forms::{FORMS, Family};
use crate::harness::op::{OP_BYTES, Op};

fn agrees_with_the_model(family: Family) {
    let cases = std::env::var("PROPTEST_CASES").map_or(24, |cases| cases.parse().unwrap());
    let sequences = prop::collection::vec(any::<[u8; OP_BYTES]>().prop_map(Op::decode), 0..200);
    for (seed, form) in (0..).zip(FORMS).filter(|(_, form)| form.family == family) {
        let mut runner = TestRunner::new(ProptestConfig {
            cases,
            rng_seed: RngSeed::Fixed(seed),
            failure_persistence: None,
            ..ProptestConfig::default()
        });
        let outcome = runner.run(&sequences, |ops| {
            form.run(|model| ops.iter().for_each(|op| op.apply(model)));
            Ok(())
        });
        outcome.unwrap_or_else(|error| panic!("{}: {error}", form.name));
    }
}

#[test]
fn the_process_wide_heap_agrees_with_the_model() {
    agrees_with_the_model(Family::ProcessWide);
}

#[test]
fn size_classed_pools_agree_with_the_model() {
    agrees_with_the_model(Family::Classed);
}

#[test]
fn fixed_pools_agree_with_the_model() {
    agrees_with_the_model(Family::Fixed);
}
