//! Decides which thread runs next, and keeps the clock. It only decides: `baton` does the switching.
//!
//! A thread runs until it waits, or is preempted. A preempted thread *stalls* for a random number of
//! the others' steps or preemptions, and then cuts in on whichever thread is running.

use fastrand::Rng;

use crate::dice::Dice;
use crate::sites::{self, Site, Sites};
use crate::trace::{self, Detail, Moment};

/// A schedule that takes more is in a livelock.
const MOST_STEPS: u64 = 50_000_000;
/// A schedule that polls more often is waiting for a lock that will never be free.
const MOST_NAPS: u64 = 100_000;
/// The longest stall, and the longest that a thread keeps others from running.
const LONGEST_TURN: usize = 1 << 16;
const MILLISECOND: u64 = 1_000_000;

pub type ThreadId = usize;

/// Times are readings of the virtual clock, in nanoseconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum State {
    Ready,
    Stalled {
        until_step: u64,
        until_preemption: u64,
    },
    Asleep {
        until: u64,
    },
    OnFutex {
        address: usize,
        until: Option<u64>,
    },
    Joining(ThreadId),
    /// Waits until no thread can go on without another, and so all are outside the heap.
    AwaitingRest,
    Ended,
}

impl State {
    fn is_at_rest(self) -> bool {
        !matches!(self, Self::Ready | Self::Stalled { .. } | Self::Asleep { .. })
    }

    fn deadline(self) -> Option<u64> {
        match self {
            Self::Asleep { until } => Some(until),
            Self::OnFutex { until, .. } => until,
            _ => None,
        }
    }
}

pub struct Scheduler {
    rng: Rng,
    sites: Sites,
    threads: Vec<State>,
    running: ThreadId,
    /// While this is set, no thread is preempted.
    pub is_frozen: bool,
    steps: u64,
    preemptions: u64,
    naps: u64,
    /// The step at which the running thread's turn is next in question.
    review_at: u64,
    started_at: u64,
    now: u64,
    nanos_per_step: u64,
    /// The most steps that a stall usually lasts, and the most preemptions.
    stall_steps: usize,
    stall_preemptions: u64,
    /// The odds that the clock jumps at a preemption, if it ever does.
    jump_one_in: Option<u64>,
    /// The same for each time of rest, after which whatever the heap does by the clock is due.
    pause_one_in: Option<u64>,
    /// The odds that the clock skips to a deadline though a stalled thread could run.
    skip_one_in: u64,
}

impl Scheduler {
    /// The caller is thread 0.
    pub fn new(mut rng: Rng) -> Self {
        // The heap counts milliseconds in 32 bits, so some schedules start just before that wraps.
        let millis = if rng.one_in(8) { (1 << 32) - rng.u64(..2000) } else { rng.u64(..1 << 32) };
        Self {
            sites: Sites::new(&mut rng),
            threads: vec![State::Ready],
            running: 0,
            is_frozen: false,
            steps: 0,
            preemptions: 0,
            naps: 0,
            review_at: LONGEST_TURN as u64,
            started_at: millis * MILLISECOND,
            now: millis * MILLISECOND,
            nanos_per_step: rng.scale(4, 2048) as u64,
            stall_steps: rng.scale(128, 8192),
            stall_preemptions: rng.scale(2, 32) as u64,
            jump_one_in: rng.one_in(3).then(|| rng.scale(1, 64) as u64),
            pause_one_in: rng.bool().then(|| rng.scale(1, 4) as u64),
            skip_one_in: rng.scale(2, 64) as u64,
            rng,
        }
    }

    pub fn now(&self) -> u64 {
        self.now
    }

    pub fn moment(&self) -> Moment {
        Moment { step: self.steps, elapsed_nanos: self.now - self.started_at, thread: self.running }
    }

    pub fn add_thread(&mut self) -> ThreadId {
        self.threads.push(State::Ready);
        self.threads.len() - 1
    }

    /// Counts a step of the running thread. Returns the thread to run, if that was in question.
    pub fn step(&mut self, site: Site) -> Option<ThreadId> {
        self.steps += 1;
        self.now += self.nanos_per_step;
        if self.steps > MOST_STEPS {
            self.moment().fail(format_args!("livelock at {site}: {:?}", self.threads));
        }
        if self.is_frozen {
            return None;
        }
        self.trace(Detail::Steps, "passes", site);
        if self.sites.preempts(site, &mut self.rng) {
            self.trace(Detail::Events, "is preempted at", site);
            self.preempt();
        } else if self.steps >= self.review_at {
            self.trace(Detail::Events, "is interrupted at", site);
        } else {
            return None;
        }
        Some(self.choose())
    }

    fn trace(&self, detail: Detail, what: &str, site: Site) {
        if trace::shows(detail) {
            self.moment().print(format_args!("    {what} {}:{}", sites::file(site), site.line()));
        }
    }

    fn preempt(&mut self) {
        self.preemptions += 1;
        self.stall_at_random();
        if self.jump_one_in.is_some_and(|odds| self.rng.one_in(odds)) {
            self.now += self.rng.scale(1, 2048) as u64 * MILLISECOND;
        }
    }

    fn stall(&mut self, steps: usize, preemptions: u64) {
        let (until_step, until_preemption) =
            (self.steps + steps as u64, self.preemptions + preemptions);
        self.threads[self.running] = State::Stalled { until_step, until_preemption };
    }

    fn stall_at_random(&mut self) {
        let steps = self.rng.usize(1..self.stall_steps);
        let preemptions = self.rng.u64(1..=self.stall_preemptions);
        // Some stalls are long enough for whole actions of other threads.
        match self.rng.u8(..8) {
            0 | 1 => self.stall(LONGEST_TURN, 16 * preemptions),
            2 => self.stall(LONGEST_TURN, preemptions),
            _ => self.stall(steps, preemptions),
        }
    }

    /// Puts off the running thread's next action by a stall, so that it tends to begin while another
    /// thread is in the middle of one. Returns the thread to run.
    pub fn stagger(&mut self) -> ThreadId {
        self.sites.begin_epoch();
        if self.sites.preempts_seldom() {
            let preemptions = self.rng.u64(1..=3);
            self.stall(LONGEST_TURN, preemptions);
        } else {
            self.stall_at_random();
        }
        self.choose()
    }

    /// Puts the running thread in a state, and returns the thread to run.
    pub fn wait(&mut self, state: State) -> ThreadId {
        self.threads[self.running] = state;
        self.choose()
    }

    /// `wait`, for a thread that polls until another has done something.
    pub fn nap(&mut self, nanos: u64) -> ThreadId {
        self.naps += 1;
        if self.naps > MOST_NAPS {
            self.moment().fail(format_args!("deadlock, in polling: {:?}", self.threads));
        }
        self.wait(State::Asleep { until: self.now + nanos })
    }

    /// Wakes up to `most` of a futex's waiters, and returns how many.
    pub fn wake(&mut self, futex: usize, most: usize) -> usize {
        let waits = |state| matches!(state, State::OnFutex { address, .. } if address == futex);
        let mut woken = 0;
        while woken < most
            && let Some(thread) = self.any(waits)
        {
            self.threads[thread] = State::Ready;
            woken += 1;
        }
        woken
    }

    /// A random one of the threads whose state passes the test.
    fn any(&mut self, test: impl Fn(State) -> bool) -> Option<ThreadId> {
        let mut passing = (0..self.threads.len()).filter(|&thread| test(self.threads[thread]));
        let count = passing.clone().count();
        (count > 0).then(|| passing.nth(self.rng.usize(..count)))?
    }

    fn choose(&mut self) -> ThreadId {
        let next = loop {
            self.end_waits();
            let (steps, preemptions) = (self.steps, self.preemptions);
            let cuts_in = |state| {
                matches!(state, State::Stalled { until_step, until_preemption }
                    if until_step <= steps || until_preemption <= preemptions)
            };
            let ready = self.any(cuts_in).or_else(|| self.any(|state| state == State::Ready));
            if let Some(thread) = ready.or_else(|| self.idle()) {
                break thread;
            }
        };
        (self.running, self.threads[next]) = (next, State::Ready);
        let stall_ends = self.threads.iter().filter_map(|state| match state {
            State::Stalled { until_step, .. } => Some(*until_step),
            _ => None,
        });
        self.review_at = stall_ends.fold(self.steps + LONGEST_TURN as u64, u64::min);
        next
    }

    fn end_waits(&mut self) {
        for thread in 0..self.threads.len() {
            let is_over = match self.threads[thread] {
                State::Joining(other) => self.threads[other] == State::Ended,
                state => state.deadline().is_some_and(|until| until <= self.now),
            };
            if is_over {
                self.threads[thread] = State::Ready;
            }
        }
        if self.threads.iter().all(|state| state.is_at_rest()) {
            let waiting = self.threads.iter_mut().filter(|state| **state == State::AwaitingRest);
            let is_over = waiting.map(|state| *state = State::Ready).count() > 0;
            if is_over && self.pause_one_in.is_some_and(|odds| self.rng.one_in(odds)) {
                self.now += self.rng.u64(200..1500) * MILLISECOND;
            }
        }
    }

    /// With no thread ready, either ends the shortest stall or moves the clock on to the next deadline.
    fn idle(&mut self) -> Option<ThreadId> {
        let stalls = self.threads.iter().enumerate().filter_map(|(thread, state)| match state {
            State::Stalled { until_preemption, .. } => Some((until_preemption, thread)),
            _ => None,
        });
        let stalled = stalls.min().map(|(_, thread)| thread);
        match (stalled, self.threads.iter().filter_map(|state| state.deadline()).min()) {
            (None, None) => self.moment().fail(format_args!("deadlock: {:?}", self.threads)),
            (_, Some(deadline)) if stalled.is_none() || self.rng.one_in(self.skip_one_in) => {
                self.now = deadline;
                None
            }
            _ => stalled,
        }
    }
}
