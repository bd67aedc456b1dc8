//! Times a fixed amount of work in its steady state, and cuts it short on a very slow allocator.

use std::time::{Duration, Instant};

/// What the timed work of a cell should take on a fast allocator.
const TARGET_NANOSECONDS: f64 = 45e6;
const TIME_BOUND: Duration = Duration::from_millis(400);
/// The warm-up gets this fraction of the work, and of the time bound.
const WARM_UP_DIVISOR: u32 = 4;
/// A huge block is to be made this often, even if that takes longer than the target.
const FEWEST_PLANNED_STEPS: usize = 6;
/// The time bound stops nothing before this many steps.
const FEWEST_STEPS: usize = 2;
/// The clock is read after each step, so this keeps its cost out of the result.
const MOST_STEPS: usize = 500;

pub struct Timing {
    pub elapsed: Duration,
    /// How many were really done in that time.
    pub operations: usize,
}

/// Work that is divided into equal steps.
#[derive(Clone, Copy)]
pub struct Plan {
    steps: usize,
    pub operations_per_step: usize,
}

impl Plan {
    /// For operations that take about this long each, and can be done in any number.
    pub fn new(nanoseconds: f64) -> Self {
        let operations = (TARGET_NANOSECONDS / nanoseconds) as usize;
        Self::in_steps_of(operations.div_ceil(MOST_STEPS).max(1), nanoseconds)
    }

    pub fn in_steps_of(operations_per_step: usize, nanoseconds: f64) -> Self {
        let steps = (TARGET_NANOSECONDS / nanoseconds) as usize / operations_per_step;
        Self { steps: steps.max(FEWEST_PLANNED_STEPS), operations_per_step }
    }

    pub fn time(self, mut step: impl FnMut()) -> Timing {
        self.warm_up(Instant::now(), &mut step);
        self.time_from(Instant::now(), step)
    }

    /// Leaves out the first touch of the heap, which would weigh more in a run that is cut short.
    pub fn warm_up(self, start: Instant, step: impl FnMut()) {
        repeat(
            self.steps.div_ceil(WARM_UP_DIVISOR as usize),
            start + TIME_BOUND / WARM_UP_DIVISOR,
            step,
        );
    }

    pub fn time_from(self, start: Instant, step: impl FnMut()) -> Timing {
        let steps = repeat(self.steps, start + TIME_BOUND, step);
        Timing { elapsed: start.elapsed(), operations: steps * self.operations_per_step }
    }
}

/// Returns how many steps were taken.
fn repeat(steps: usize, deadline: Instant, mut step: impl FnMut()) -> usize {
    let in_time = |&taken: &usize| taken < FEWEST_STEPS || Instant::now() < deadline;
    (0..steps).take_while(in_time).map(|_| step()).count()
}
