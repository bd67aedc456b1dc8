//! Operation sequences against the shadow model. The first byte chooses the allocator form.
//!
//! ```sh
//! RUSTC_BOOTSTRAP=1 cargo fuzz run --fuzz-dir tests/fuzz operations -- -max_total_time=300 -len_control=0
//! ```

#![no_main]

#[path = "../model/harness/mod.rs"]
mod harness;
#[path = "../support"]
mod support {
    #[allow(dead_code, reason = "the tests use the rest")]
    pub mod spy;
}

use blockpool::__testing::{Request, refuse_requests};
use harness::forms::FORMS;
use harness::op::Op;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&form, ops)) = input.split_first() else { return };
    // The sanitizer's malloc aborts on a size that the real one would refuse.
    let is_huge = |request| matches!(request, Request::Map(n) | Request::System(n) if n > 1 << 30);
    // SAFETY: the closure neither allocates nor panics.
    unsafe { refuse_requests(Some(is_huge)) };
    FORMS[usize::from(form) % FORMS.len()].run(|model| {
        ops.as_chunks().0.iter().for_each(|&bytes| Op::decode(bytes).apply(model));
    });
});
