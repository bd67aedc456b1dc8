//! Carries out one seed's program.

use std::alloc::Layout;

use blockpool::ProfileOptions;
use fastrand::Rng;

use crate::baton::{self, Shared};
use crate::blocks::Block;
use crate::checked::{Checked, HEAP};
use crate::dice::Dice;
use crate::plan::{Action, Lane, Plan};
use crate::scheduler::{State, ThreadId};
use crate::system;
use crate::trace::{event, require};

/// Beyond this demand, no more blocks are kept.
const MOST_DEMAND: usize = 1 << 30;
/// Copying or zeroing more than this takes as long as a whole schedule, so it is seldom done.
const CHEAP_TO_FILL: usize = 1 << 20;

struct Program {
    plan: Plan,
    heap: Checked,
    /// The live blocks that no thread is working on. Any thread may take any.
    kept: Shared<Vec<Block>>,
    /// The threads that have not been waited for.
    threads: Shared<Vec<ThreadId>>,
}

/// Runs the schedule of a seed, and ends the process.
pub fn run(seed: u64) -> ! {
    let mut rng = Rng::with_seed(Rng::with_seed(seed).u64(..));
    baton::begin(rng.fork());
    system::begin(rng.fork());
    let plan = Plan::new(&mut rng);
    event!("{plan:?}");
    let (heap, kept, threads) = (Checked::new(&plan), Shared::new(), Shared::new());
    kept.set(Vec::new());
    threads.set(Vec::new());
    let program: &Program = Box::leak(Box::new(Program { plan, heap, kept, threads }));
    if program.plan.starts_background {
        start_background();
    }
    if program.plan.starts_profiling {
        start_profiling(&mut rng);
    }
    for lane in &program.plan.lanes {
        Actor { program, lane, rng: rng.fork(), actions_left: program.plan.length }.start(None);
    }
    while let Some(thread) = program.threads.with(Vec::pop) {
        baton::wait(State::Joining(thread));
    }
    system::stop_refusing();
    baton::at_rest(|| {
        let live = program.kept.with(std::mem::take);
        // SAFETY: the heap is at rest.
        unsafe {
            program.heap.audit(&live);
            live.into_iter().for_each(|block| program.heap.free(block));
            program.heap.audit_empty();
        }
    });
    event!("exit(0)");
    // The heap's exit handlers stop its background thread, still under the scheduler.
    std::process::exit(0)
}

fn start_background() {
    event!("start_background_release()");
    let refusals = system::refusals();
    let outcome = HEAP.start_background_release();
    require!(outcome.is_ok() || system::refusals() > refusals, "no background thread: {outcome:?}");
}

fn start_profiling(rng: &mut Rng) {
    let interval = rng.scale(64, 1 << 20);
    event!("start_profiling({interval})");
    HEAP.start_profiling(ProfileOptions::new().interval(interval));
}

/// What one thread of a lane hands to the next.
struct Actor {
    program: &'static Program,
    lane: &'static Lane,
    rng: Rng,
    actions_left: usize,
}

impl Actor {
    /// Goes on in a new thread, which first waits for the end of `earlier`.
    fn start(self, earlier: Option<ThreadId>) {
        let threads = &self.program.threads;
        let thread = baton::id_of(baton::spawn(move || {
            earlier.into_iter().for_each(|thread| baton::wait(State::Joining(thread)));
            system::watch_malloc();
            self.live();
        }));
        threads.with(|threads| threads.push(thread));
    }

    fn live(mut self) {
        while self.actions_left > 0 {
            self.actions_left -= 1;
            if self.program.plan.has_rounds && !self.rng.one_in(8) {
                baton::wait(State::AwaitingRest);
            }
            baton::stagger();
            self.act();
            if self.actions_left > 0
                && self.lane.exit_one_in.is_some_and(|odds| self.rng.one_in(odds))
            {
                let earlier = (!self.rng.one_in(4)).then(baton::me);
                return self.start(earlier);
            }
        }
    }

    fn act(&mut self) {
        let Program { plan, heap, .. } = self.program;
        let layout = plan.layout(&mut self.rng);
        match self.rng.pick(&self.lane.actions) {
            Action::Allocate => self.allocate(layout, 1).into_iter().for_each(|new| self.keep(new)),
            Action::AllocateMany => {
                let count = self.many(layout);
                self.allocate(layout, count).into_iter().for_each(|new| self.keep(new));
            }
            Action::Pair => self.allocate(layout, 1).into_iter().for_each(|new| heap.free(new)),
            Action::Burst => {
                let count = self.many(layout);
                let mut blocks = self.allocate(layout, count);
                if self.rng.bool() {
                    self.rng.shuffle(&mut blocks);
                }
                blocks.into_iter().for_each(|block| heap.free(block));
            }
            Action::Free => self.free(1),
            Action::FreeMany => {
                let count = self.rng.scale(2, 2048);
                self.free(count);
            }
            Action::Reallocate => self.reallocate(layout),
            Action::Sleep => {
                let millis =
                    if self.rng.bool() { self.rng.u64(1..250) } else { self.rng.u64(250..3000) };
                event!("sleeps for {millis} ms");
                baton::sleep(millis * 1_000_000);
            }
            Action::Trim => heap.trim(),
            Action::Stats => drop(heap.stats()),
            Action::SetLimit => heap.set_limit(match self.rng.u8(..8) {
                0 => None,
                1 => Some(self.rng.scale(1, 16 << 20)),
                _ => Some(plan.any_limit(&mut self.rng)),
            }),
            Action::Hopeless => heap.ask_the_impossible(self.rng.bool()),
            Action::Profile if self.rng.one_in(3) => {
                event!("stop_profiling()");
                HEAP.stop_profiling();
            }
            Action::Profile => start_profiling(&mut self.rng),
            Action::Background => start_background(),
        }
    }

    /// Enough small blocks, at times, to spread a cache over several pages of slots.
    fn many(&mut self, layout: Layout) -> usize {
        let most =
            ((512 << 10) / layout.pad_to_align().size()).clamp(3, self.program.plan.most_blocks);
        self.rng.usize(2..=most)
    }

    fn can_afford(&mut self, bytes_to_fill: usize) -> bool {
        self.rng.usize(..bytes_to_fill) < CHEAP_TO_FILL
    }

    /// Stops at the first refusal.
    fn allocate(&mut self, layout: Layout, count: usize) -> Vec<Block> {
        let is_zeroed =
            self.program.plan.zeroes && self.rng.bool() && self.can_afford(layout.size());
        let Program { plan, heap, .. } = self.program;
        let allocate = |_| {
            if plan.squeezes {
                heap.squeeze(layout, self.rng.scale(1, 4 << 20));
            }
            heap.allocate(layout, is_zeroed)
        };
        (0..count).map_while(allocate).collect()
    }

    fn keep(&self, block: Block) {
        if self.program.heap.demand() > MOST_DEMAND {
            return self.program.heap.free(block);
        }
        self.program.kept.with(|kept| kept.push(block));
    }

    /// The newest block or a random one, whichever thread allocated it.
    fn take(&mut self) -> Option<Block> {
        self.program.kept.with(|kept| match kept.len() {
            len if len > 1 && self.rng.bool() => Some(kept.swap_remove(self.rng.usize(..len))),
            _ => kept.pop(),
        })
    }

    fn free(&mut self, count: usize) {
        let heap = &self.program.heap;
        (0..count).map_while(|_| self.take()).for_each(|block| heap.free(block));
    }

    fn reallocate(&mut self, layout: Layout) {
        let Some(block) = self.take().or_else(|| self.allocate(layout, 1).pop()) else { return };
        let old = block.layout().size();
        let size = match self.rng.u8(..4) {
            0 => layout.size(),
            1 => self.rng.scale(1, old + 1),
            2 => old - self.rng.usize(..=old / 2),
            _ => old + self.rng.scale(1, old + 1),
        };
        let is_cheap = self.can_afford(old.min(size));
        self.keep(if is_cheap { self.program.heap.reallocate(block, size) } else { block });
    }
}
