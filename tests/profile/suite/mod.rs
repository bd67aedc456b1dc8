//! The tests that run on each global allocator. There is one profile in a process, so each test
//! has a process of its own.

#[cfg(target_os = "linux")]
mod at_exit;
mod figures;
mod hazards;
mod limit;
mod output;

use std::hint::black_box;

use blockpool::{Measure, Profile, ProfileOptions};
use serde_json::Value;

use crate::GLOBAL;
use crate::support::child::isolated;

pub const EXACT: ProfileOptions = ProfileOptions::new().interval(1);

/// Runs `body` in a new process, in which every allocation is recorded.
pub fn profiled(body: impl FnOnce()) {
    isolated(|| {
        GLOBAL.start_profiling(EXACT);
        body();
    });
}

/// A block that is never written to.
#[inline(always)]
pub fn block(size: usize) -> Vec<u8> {
    black_box(Vec::with_capacity(size))
}

/// A function whose name is on the stack of what it allocates. It returns a block.
macro_rules! sites {
    ($($name:ident),*) => {$(
        #[inline(never)]
        fn $name(size: usize) -> Vec<u8> {
            // The name keeps the compiler from merging these functions.
            std::hint::black_box(stringify!($name));
            crate::suite::block(size)
        }
    )*};
}
pub(crate) use sites;

/// A profile, read back from dhat's format.
pub struct Stacks(pub Value);

impl Stacks {
    pub fn of(profile: &Profile) -> Self {
        let mut json = Vec::new();
        profile.write_dhat(&mut json).unwrap();
        Self(serde_json::from_slice(&json).unwrap())
    }

    pub fn now() -> Self {
        Self::of(&GLOBAL.profile())
    }

    /// Each stack's frames, innermost first, and its figures.
    pub fn iter(&self) -> impl Iterator<Item = (Vec<&str>, &Value)> {
        let name =
            |index: &Value| self.0["ftbl"][index.as_u64().unwrap() as usize].as_str().unwrap();
        let frames =
            move |stack: &Value| stack["fs"].as_array().unwrap().iter().map(name).collect();
        self.0["pps"].as_array().unwrap().iter().map(move |stack| (frames(stack), stack))
    }

    /// The bytes and blocks of the stacks that have `text` in a frame.
    pub fn through(&self, text: &str, measure: Measure) -> (i64, i64) {
        let (bytes, blocks) = match measure {
            Measure::Live => ("eb", "ebk"),
            Measure::AtPeak => ("gb", "gbk"),
            _ => ("tb", "tbk"),
        };
        let chosen = self.iter().filter(|(frames, _)| frames.iter().any(|f| f.contains(text)));
        chosen.fold((0, 0), |sum, (_, stack)| {
            (sum.0 + stack[bytes].as_i64().unwrap(), sum.1 + stack[blocks].as_i64().unwrap())
        })
    }
}

/// Asserts that an estimate of `count` blocks of `size` is within seven standard deviations, which
/// fails by chance less than once in 10⁹ runs.
pub fn assert_estimates((bytes, blocks): (i64, i64), size: usize, count: usize, interval: usize) {
    let chance = 1.0 - (-(size as f64) / interval as f64).exp();
    let margin = 7.0 * (count as f64 * (1.0 - chance) / chance).sqrt() + 2.0;
    assert!(margin < count as f64 / 3.0, "the test takes too few samples to tell");
    for estimate in [bytes as f64 / size as f64, blocks as f64] {
        assert!((estimate - count as f64).abs() < margin, "{estimate} for {count} of {size} bytes");
    }
}
