//! The pools that users own, through their public methods.

#![cfg_attr(feature = "nightly", feature(allocator_api))]

#[path = "../support/mod.rs"]
mod support;

/// Makes a test of each generic function for each threading policy.
macro_rules! for_policies {
    ($policies:tt: $($test:ident),+ $(,)?) => {
        $(for_policies!(@one $test $policies);)+
    };
    (@one $test:ident [$($name:ident = $policy:ident),+]) => {
        mod $test {
            $(#[test]
            fn $name() {
                super::$test::<blockpool::$policy>();
            })+
        }
    };
}

mod backings;
mod capacity;
mod classed;
mod collections;
mod fixed;
// It reads free blocks, which the memory checkers rightly object to.
#[cfg(not(any(feature = "asan", feature = "valgrind")))]
mod fixed_bad_pointers;
mod handles;
mod lazy;
mod limits;
mod reset;
mod shared;
mod stats;
mod twins;
mod typed;
mod values;
