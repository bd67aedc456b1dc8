//! Runs the contenders side by side, with only one awake at a time.
//!
//! A machine's speed drifts over tens of milliseconds, so short turns give them all the same machine.

use std::collections::VecDeque;
use std::io;
use std::os::fd::AsFd;
use std::process::Child;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{Id, WaitPidFlag, waitid};
use nix::unistd::Pid;

use crate::Result;
use crate::contender::Contender;
use crate::measure::Readings;

const TURN_MILLIS: u8 = 10;

struct Runner<'a> {
    contender: &'a Contender,
    readings: &'a mut Vec<Readings>,
    child: Child,
    awake: Duration,
}

impl Runner<'_> {
    fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id().cast_signed())
    }

    /// Lets it run, and stops it again unless it has printed its results or ended.
    fn take_turn(&mut self, started: Instant) -> io::Result<bool> {
        kill(self.pid(), Signal::SIGCONT)?;
        let output = self.child.stdout.as_ref().ok_or(io::ErrorKind::BrokenPipe)?;
        let is_done = poll(&mut [PollFd::new(output.as_fd(), PollFlags::POLLIN)], TURN_MILLIS)? > 0;
        if !is_done {
            kill(self.pid(), Signal::SIGSTOP)?;
            let stopped_or_ended = WaitPidFlag::WSTOPPED | WaitPidFlag::WEXITED;
            waitid(Id::Pid(self.pid()), stopped_or_ended | WaitPidFlag::WNOWAIT)?;
        }
        self.awake += started.elapsed();
        Ok(is_done)
    }
}

/// After an error, the others must not stay behind, stopped for good.
impl Drop for Runner<'_> {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

/// Like `measure::run_round`, but a run's time is the sum of its turns.
pub fn run_round(
    arguments: &[&str],
    mut waiting: Vec<(&Contender, &mut Vec<Readings>)>,
) -> Result<()> {
    fastrand::shuffle(&mut waiting);
    let mut queue = VecDeque::new();
    loop {
        let started = Instant::now();
        let mut runner = match waiting.pop() {
            Some((contender, readings)) => {
                let child = contender.start(arguments)?;
                Runner { contender, readings, child, awake: Duration::ZERO }
            }
            None => match queue.pop_front() {
                Some(runner) => runner,
                None => return Ok(()),
            },
        };
        if runner.take_turn(started)? {
            let output = runner.contender.finish(&mut runner.child, arguments)?;
            // The first value of a name is the one that counts.
            runner
                .readings
                .push(Readings(format!("seconds {}\n{output}", runner.awake.as_secs_f64())));
        } else {
            queue.push_back(runner);
        }
    }
}
