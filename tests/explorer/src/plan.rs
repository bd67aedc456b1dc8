//! The shape of one seed's program.
//!
//! Each seed uses a random few sizes, and gives each thread a random few kinds of action. Programs
//! that leave most things out reach states that an even mix of everything would not.

use std::alloc::Layout;
use std::iter::repeat_n;

use fastrand::Rng;

use crate::budget::footprint;
use crate::dice::Dice;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

#[derive(Clone, Copy, Debug)]
pub enum Action {
    Allocate,
    /// Allocates many blocks of one layout, and keeps them.
    AllocateMany,
    /// Allocates a block and frees it.
    Pair,
    /// Allocates many blocks of one layout and frees them, which fills the cache.
    Burst,
    Free,
    FreeMany,
    Reallocate,
    Sleep,
    Trim,
    Stats,
    SetLimit,
    Hopeless,
    Profile,
    Background,
}

/// Each action and its weight. Those that move memory between the heap's tiers weigh most.
const ACTIONS: [(Action, usize); 14] = [
    (Action::Allocate, 4),
    (Action::AllocateMany, 3),
    (Action::Pair, 6),
    (Action::Burst, 12),
    (Action::Free, 4),
    (Action::FreeMany, 4),
    (Action::Reallocate, 5),
    (Action::Sleep, 4),
    (Action::Trim, 10),
    (Action::Stats, 1),
    (Action::SetLimit, 2),
    (Action::Hopeless, 1),
    (Action::Profile, 1),
    (Action::Background, 1),
];

/// Ranges of sizes. Those that are listed twice are twice as likely.
const SIZES: [(usize, usize); 8] = [
    (1, 256),
    (8, 256),
    (256, 4 * KIB),
    (4 * KIB, 256 * KIB),
    (256 * KIB, 4 * MIB),
    (256 * KIB, 4 * MIB),
    (4 * MIB, 64 * MIB),
    (16 * MIB, 64 * MIB),
];

/// A line of threads, each of which starts the next and exits.
#[derive(Debug)]
pub struct Lane {
    /// It draws from these, so one that is repeated is more likely.
    pub actions: Vec<Action>,
    /// The odds that a thread exits after an action, if it does before the end.
    pub exit_one_in: Option<u64>,
}

#[derive(Debug)]
pub struct Plan {
    pub lanes: Vec<Lane>,
    /// How many actions each lane does.
    pub length: usize,
    /// Whether the lanes wait for one another between actions, so that none runs ahead.
    pub has_rounds: bool,
    layouts: Vec<Layout>,
    pub limit: Option<usize>,
    /// The sampling rate and the quarantine of a `DebugAlloc`.
    pub debug: Option<(u32, usize)>,
    pub has_huge_pages: bool,
    pub starts_background: bool,
    pub starts_profiling: bool,
    pub zeroes: bool,
    /// The most blocks that one action allocates.
    pub most_blocks: usize,
    /// Whether the limit follows the program, so that each request only just fits.
    pub squeezes: bool,
}

impl Lane {
    fn new(rng: &mut Rng) -> Self {
        let all: Vec<_> =
            ACTIONS.into_iter().flat_map(|(action, weight)| repeat_n(action, weight)).collect();
        let actions = (0..rng.scale(1, 8)).map(|_| rng.pick(&all)).collect();
        let exit_one_in = (!rng.one_in(3)).then(|| rng.scale(1, 4) as u64);
        Self { actions, exit_one_in }
    }
}

fn any_layout(rng: &mut Rng, largest: usize) -> Layout {
    let (least, most) = if rng.one_in(48) { (120 * MIB, 200 * MIB) } else { rng.pick(&SIZES) };
    let size = rng.scale(least, most);
    let size = if rng.one_in(4) { 1 << size.ilog2() } else { size };
    let align = if rng.one_in(8) { 1 << rng.u32(0..=21) } else { 8 };
    let layout = Layout::from_size_align(size, align).expect("both are modest");
    if size.max(align) <= largest { layout } else { any_layout(rng, largest) }
}

impl Plan {
    pub fn new(rng: &mut Rng) -> Self {
        let debug = rng.one_in(10).then(|| (rng.scale(1, 64) as u32, rng.pick(&[0, 4 * KIB, MIB])));
        // A `DebugAlloc` writes all of a block, and so does the kernel with huge pages.
        let has_huge_pages = rng.one_in(16);
        let largest = match (debug, has_huge_pages) {
            (Some(_), _) => 512 * KIB,
            (None, true) => 8 * MIB,
            (None, false) => usize::MAX,
        };
        let mut plan = Self {
            lanes: (0..rng.pick(&[2, 2, 2, 3, 3, 3, 4, 6])).map(|_| Lane::new(rng)).collect(),
            layouts: (0..rng.pick(&[1, 1, 1, 2, 2, 3, 5, 8]))
                .map(|_| any_layout(rng, largest))
                .collect(),
            length: rng.usize(6..24),
            has_rounds: !rng.one_in(4),
            limit: None,
            debug,
            has_huge_pages,
            starts_background: rng.one_in(5),
            starts_profiling: rng.one_in(12),
            zeroes: rng.one_in(3),
            most_blocks: rng.pick(&[8, 64, 256, 256, 512]),
            squeezes: rng.one_in(4),
        };
        plan.limit = rng.one_in(3).then(|| plan.any_limit(rng));
        plan
    }

    pub fn layout(&self, rng: &mut Rng) -> Layout {
        rng.pick(&self.layouts)
    }

    /// A limit with room for a few of the program's blocks, so that it is often reached.
    pub fn any_limit(&self, rng: &mut Rng) -> usize {
        let largest = self.layouts.iter().copied().map(footprint).max().unwrap_or(0);
        largest * rng.scale(1, 8) + rng.usize(..16 * MIB)
    }
}
