//! A process for each schedule, so that each starts with a fresh heap.

use std::num::NonZeroUsize;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitStatus};
use std::{env, io, mem, thread};

/// These end a schedule that is stuck between two steps, where the scheduler cannot see it.
const PROCESSOR_SECONDS: libc::rlim_t = 30;
const WALL_SECONDS: u32 = 300;

/// Starts the program again without address randomisation, since the heap's choices depend on
/// addresses.
pub fn fix_addresses() {
    const QUERY: libc::c_ulong = 0xffff_ffff;
    // SAFETY: the call takes no pointer.
    let persona = unsafe { libc::personality(QUERY) };
    if persona != -1 && persona & libc::ADDR_NO_RANDOMIZE != 0 {
        return;
    }
    // SAFETY: as above.
    if persona == -1 || unsafe { libc::personality((persona | libc::ADDR_NO_RANDOMIZE) as _) } == -1
    {
        return eprintln!("Addresses stay random here, so a seed may not replay exactly.");
    }
    let program = env::current_exe().expect("the program has a path");
    panic!("cannot restart: {}", Command::new(program).args(env::args_os().skip(1)).exec());
}

struct Worker {
    processor: usize,
    /// The process and its seed.
    job: Option<(libc::pid_t, u64)>,
}

pub struct Workers(Vec<Worker>);

impl Workers {
    pub fn new(most: Option<NonZeroUsize>) -> Self {
        // SAFETY: all zeros is the empty set, which the call fills in.
        let allowed = unsafe {
            let mut allowed: libc::cpu_set_t = mem::zeroed();
            assert_eq!(libc::sched_getaffinity(0, size_of_val(&allowed), &raw mut allowed), 0);
            allowed
        };
        let count = most.or(thread::available_parallelism().ok()).map_or(1, NonZeroUsize::get);
        let processors = (0..libc::CPU_SETSIZE as usize)
            // SAFETY: the index is within the set.
            .filter(|&processor| unsafe { libc::CPU_ISSET(processor, &allowed) });
        Self(processors.take(count).map(|processor| Worker { processor, job: None }).collect())
    }

    pub fn has_idle(&self) -> bool {
        self.0.iter().any(|worker| worker.job.is_none())
    }

    pub fn start(&mut self, seed: u64, schedule: fn(u64) -> !) {
        let worker = self.0.iter_mut().find(|worker| worker.job.is_none()).expect("one is idle");
        // SAFETY: this process has one thread.
        match unsafe { libc::fork() } {
            -1 => panic!("cannot fork: {}", io::Error::last_os_error()),
            0 => {
                confine(worker.processor);
                // A new thread has a new arena of `malloc`, where the parent's past leaves no mark.
                let _ = thread::spawn(move || schedule(seed)).join();
                unreachable!("a schedule ends its process");
            }
            child => worker.job = Some((child, seed)),
        }
    }

    /// The next schedule to end. `None` if none is running.
    pub fn wait(&mut self) -> Option<(u64, ExitStatus)> {
        while self.0.iter().any(|worker| worker.job.is_some()) {
            let mut status = 0;
            // SAFETY: `status` is writable.
            let ended = unsafe { libc::wait(&raw mut status) };
            assert!(ended > 0, "cannot wait: {}", io::Error::last_os_error());
            let take = |worker: &mut Worker| worker.job.take_if(|(child, _)| *child == ended);
            if let Some((_, seed)) = self.0.iter_mut().find_map(take) {
                return Some((seed, ExitStatus::from_raw(status)));
            }
        }
        None
    }
}

/// Passing the baton is quickest among threads on one processor, which do not preempt their wakers.
fn confine(processor: usize) {
    let limit = |most| libc::rlimit { rlim_cur: most, rlim_max: most };
    // SAFETY: all zeros is valid for both structs, the processor is from a set, and the calls only read.
    unsafe {
        let mut only: libc::cpu_set_t = mem::zeroed();
        libc::CPU_SET(processor, &mut only);
        libc::sched_setaffinity(0, size_of_val(&only), &raw const only);
        libc::sched_setscheduler(0, libc::SCHED_BATCH, &mem::zeroed());
        libc::setrlimit(libc::RLIMIT_CPU, &limit(PROCESSOR_SECONDS));
        libc::setrlimit(libc::RLIMIT_CORE, &limit(0));
        libc::alarm(WALL_SECONDS);
    }
}
