//! Helpers that the test crates share.

#![allow(dead_code, reason = "each test crate uses its own part")]

pub mod child;
#[cfg(target_os = "linux")]
pub mod proc;
pub mod spy;
pub mod threads;

use std::alloc::Layout;

pub fn layout(size: usize, align: usize) -> Layout {
    Layout::from_size_align(size, align).unwrap()
}

/// A seeded xorshift generator, which allocates nothing.
pub struct Random(u64);

impl Random {
    pub fn new(seed: u64) -> Self {
        Self(seed.wrapping_mul(0x9e37_79b9_7f4a_7c15) | 1)
    }

    pub fn below(&mut self, bound: usize) -> usize {
        self.0 ^= self.0 << 13;
        self.0 ^= self.0 >> 7;
        self.0 ^= self.0 << 17;
        ((self.0 >> 16) % bound as u64) as usize
    }
}

/// For a test without a harness. Test runners ask for a list in libtest's format, and then run each
/// name on it.
pub fn is_asked_to_run(name: &str) -> bool {
    let has_flag = |flag| std::env::args().any(|argument| argument == flag);
    if has_flag("--list") && !has_flag("--ignored") {
        println!("{name}: test");
    }
    !has_flag("--list") && !has_flag("--ignored")
}
