//! Atomics that let a scheduler switch threads at each use. They have the layout of core's.

use core::panic::Location;
use core::sync::atomic::{self, Ordering};
use std::sync::OnceLock;

/// Called with its place in the source before each atomic operation and lock, and after each load.
pub static SCHEDULER: OnceLock<fn(&'static Location<'static>)> = OnceLock::new();

#[track_caller]
pub(crate) fn may_switch_threads() {
    if let Some(scheduler) = SCHEDULER.get() {
        scheduler(Location::caller());
    }
}

#[repr(transparent)]
pub struct Watched<A>(A);

impl<A> core::ops::Deref for Watched<A> {
    type Target = A;

    #[track_caller]
    fn deref(&self) -> &A {
        may_switch_threads();
        &self.0
    }
}

macro_rules! watch {
    ($($name:ident $(<$T:ident>)?: $value:ty),*) => {$(
        pub(crate) type $name$(<$T>)? = Watched<atomic::$name$(<$T>)?>;

        impl$(<$T>)? $name$(<$T>)? {
            pub(crate) const fn new(value: $value) -> Self {
                Self(atomic::$name::new(value))
            }

            /// What follows a load may be a plain access that wrongly relies on it.
            #[track_caller]
            pub(crate) fn load(&self, order: Ordering) -> $value {
                let value = (**self).load(order);
                may_switch_threads();
                value
            }
        }
    )*};
}

watch!(AtomicBool: bool, AtomicPtr<T>: *mut T, AtomicU8: u8, AtomicU32: u32, AtomicUsize: usize);
