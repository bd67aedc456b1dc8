//! The operating system as a schedule sees it: how many processors it has, and what it refuses.

pub mod real;
mod symbols;

use std::fmt::Arguments;
use std::panic::Location;

use blockpool::__testing::{Request, refuse_requests};
use fastrand::Rng;

use crate::baton::{self, Shared};
use crate::dice::Dice;
use crate::trace::event;

/// The calls that may be refused.
#[derive(Clone, Copy)]
enum Call {
    Map,
    Unmap,
    Protect,
    Advise,
    Fence,
    Spawn,
    Malloc,
}

const CALLS: usize = Call::Malloc as usize + 1;

struct System {
    rng: Rng,
    processors: usize,
    /// The odds that each call is refused, if it ever is.
    refuse_one_in: [Option<u64>; CALLS],
    refusals: u64,
    mapped_bytes: usize,
    most_mapped_bytes: usize,
    longest_mapping: usize,
}

static SYSTEM: Shared<System> = Shared::new();

pub fn begin(mut rng: Rng) {
    let (processors, refuses) = (rng.pick(&[1, 1, 2, 16]), rng.one_in(4));
    let refuse_one_in =
        [(); CALLS].map(|()| (refuses && rng.bool()).then(|| rng.scale(1, 32) as u64));
    event!("processors: {processors}, odds of refusals: {refuse_one_in:?}");
    let (refusals, mapped_bytes, most_mapped_bytes, longest_mapping) = (0, 0, 0, 0);
    SYSTEM.set(System {
        rng,
        processors,
        refuse_one_in,
        refusals,
        mapped_bytes,
        most_mapped_bytes,
        longest_mapping,
    });
}

/// Makes the calling thread's requests to the system allocator switch points that may be refused.
/// Replacing `malloc` would switch threads inside the C library, which may hold a lock of its own.
pub fn watch_malloc() {
    fn refuses(request: Request) -> bool {
        matches!(request, Request::System(size) if !enter(Call::Malloc, format_args!("malloc({size})")))
    }
    // SAFETY: it allocates nothing from the heap, and a panic aborts.
    unsafe { refuse_requests(Some(refuses)) };
}

pub fn stop_refusing() {
    SYSTEM.with(|system| system.refuse_one_in = [None; CALLS]);
}

/// How many calls have been refused, on any thread.
pub fn refusals() -> u64 {
    SYSTEM.with(|system| system.refusals)
}

/// The most address space that the heap has had.
pub fn most_mapped_bytes() -> usize {
    SYSTEM.with(|system| system.most_mapped_bytes)
}

pub fn longest_mapping() -> usize {
    SYSTEM.with(|system| system.longest_mapping)
}

fn note_mapped(change: isize) {
    SYSTEM.with(|system| {
        system.mapped_bytes = system.mapped_bytes.saturating_add_signed(change);
        system.most_mapped_bytes = system.most_mapped_bytes.max(system.mapped_bytes);
        system.longest_mapping = system.longest_mapping.max(change.try_into().unwrap_or(0));
    });
}

/// The switch point before a call. False if the call is refused.
#[track_caller]
fn enter(call: Call, text: Arguments<'_>) -> bool {
    baton::step(Location::caller());
    let is_refused = SYSTEM.with(|system| {
        let odds = system.refuse_one_in[call as usize];
        let is_refused = odds.is_some_and(|odds| system.rng.one_in(odds));
        system.refusals += u64::from(is_refused);
        is_refused
    });
    event!("    {text}{}", if is_refused { " is refused" } else { "" });
    !is_refused
}
