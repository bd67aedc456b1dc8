//! What a schedule prints. None of it allocates, so a traced run has the addresses of a silent one.

use std::fmt::Arguments;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Detail {
    #[default]
    Failures,
    Events,
    Steps,
}

static DETAIL: AtomicU8 = AtomicU8::new(Detail::Failures as u8);

pub fn set_detail(detail: Detail) {
    DETAIL.store(detail as u8, Relaxed);
}

pub fn shows(detail: Detail) -> bool {
    DETAIL.load(Relaxed) >= detail as u8
}

/// When something happened, and on which thread.
#[derive(Clone, Copy)]
pub struct Moment {
    pub step: u64,
    pub elapsed_nanos: u64,
    pub thread: usize,
}

impl Moment {
    pub fn print(self, text: Arguments<'_>) {
        let Self { step, elapsed_nanos, thread } = self;
        eprintln!("step {step:<7} {:>9.3} ms  T{thread:<2} {text}", elapsed_nanos as f64 / 1e6);
    }

    pub fn fail(self, text: Arguments<'_>) -> ! {
        self.print(format_args!("FAILURE: {text}"));
        // SAFETY: the call has no precondition.
        unsafe { libc::_exit(1) }
    }
}

macro_rules! event {
    ($($text:tt)*) => {
        if $crate::trace::shows($crate::trace::Detail::Events) {
            $crate::baton::moment().print(format_args!($($text)*));
        }
    };
}

/// Ends the schedule as a failure unless the condition holds.
macro_rules! require {
    ($condition:expr, $($text:tt)*) => {
        let holds: bool = $condition;
        if !holds {
            $crate::baton::moment().fail(format_args!($($text)*));
        }
    };
}

pub(crate) use {event, require};
