//! Real threads, of which only the one with the baton runs.

use std::cell::{Cell, RefCell};
use std::ffi::c_void;
use std::mem::MaybeUninit;
use std::ptr;
use std::sync::OnceLock;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Release};

use fastrand::Rng;

use crate::scheduler::{Scheduler, State, ThreadId};
use crate::sites::Site;
use crate::system::real;
use crate::trace::{Moment, event};

const MOST_THREADS: usize = 256;

/// State that belongs to the thread with the baton.
pub struct Shared<T>(RefCell<Option<T>>);

// SAFETY: only a scheduled thread gets at the cell. Such a thread runs only while it has the baton,
// which is passed with release and acquire.
unsafe impl<T: Send> Sync for Shared<T> {}

impl<T> Shared<T> {
    pub const fn new() -> Self {
        Self(RefCell::new(None))
    }

    pub fn set(&self, value: T) {
        assert!(is_scheduled());
        self.0.replace(Some(value));
    }

    /// `work` must not reach a switch point.
    pub fn with<R>(&self, work: impl FnOnce(&mut T) -> R) -> R {
        assert!(is_scheduled());
        work(self.0.borrow_mut().as_mut().expect("it was set"))
    }
}

type Body = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct Threads {
    /// The work of each thread that has not begun.
    bodies: Vec<(ThreadId, Body)>,
    handles: Vec<(ThreadId, libc::pthread_t)>,
    /// A thread that has passed the baton for the last time, and may still be in the C library.
    leaving: Option<libc::pthread_t>,
}

static SCHEDULER: Shared<Scheduler> = Shared::new();
static THREADS: Shared<Threads> = Shared::new();
/// A futex for each thread, which is 1 once it has been passed the baton.
static TURNS: [AtomicU32; MOST_THREADS] = [const { AtomicU32::new(0) }; MOST_THREADS];
static EXIT_KEY: OnceLock<libc::pthread_key_t> = OnceLock::new();

thread_local! {
    static ME: Cell<Option<ThreadId>> = const { Cell::new(None) };
}

/// Starts scheduling, with the baton in the calling thread's hand.
pub fn begin(rng: Rng) {
    let mut key = 0;
    // SAFETY: `key` is writable, and the destructor accepts any value.
    assert_eq!(unsafe { libc::pthread_key_create(&raw mut key, Some(on_exit)) }, 0);
    EXIT_KEY.set(key).expect("a process has one schedule");
    blockpool::__testing::SCHEDULER.set(step).expect("a process has one schedule");
    ME.set(Some(0));
    SCHEDULER.set(Scheduler::new(rng));
    THREADS.set(Threads::default());
}

pub fn is_scheduled() -> bool {
    ME.get().is_some()
}

pub fn me() -> ThreadId {
    ME.get().expect("the thread is scheduled")
}

pub fn moment() -> Moment {
    SCHEDULER.with(|scheduler| scheduler.moment())
}

pub fn now() -> u64 {
    SCHEDULER.with(|scheduler| scheduler.now())
}

/// A switch point.
pub fn step(site: Site) {
    if is_scheduled()
        && let Some(next) = SCHEDULER.with(|scheduler| scheduler.step(site))
    {
        switch_to(next);
    }
}

pub fn stagger() {
    switch_to(SCHEDULER.with(Scheduler::stagger));
}

pub fn wait(state: State) {
    switch_to(SCHEDULER.with(|scheduler| scheduler.wait(state)));
}

pub fn sleep(nanos: u64) {
    wait(State::Asleep { until: now() + nanos });
}

/// A sleep inside the heap, where a thread sleeps only to wait for another.
pub fn nap(nanos: u64) {
    switch_to(SCHEDULER.with(|scheduler| scheduler.nap(nanos)));
}

pub fn wake(futex: usize, most: usize) -> usize {
    SCHEDULER.with(|scheduler| scheduler.wake(futex, most))
}

/// Runs `work` while no other thread is inside the heap.
pub fn at_rest(work: impl FnOnce()) {
    wait(State::AwaitingRest);
    SCHEDULER.with(|scheduler| scheduler.is_frozen = true);
    work();
    SCHEDULER.with(|scheduler| scheduler.is_frozen = false);
}

fn switch_to(next: ThreadId) {
    if next != me() {
        pass_to(next);
        await_turn(me());
        event!("    resumes");
    }
}

fn pass_to(next: ThreadId) {
    TURNS[next].store(1, Release);
    real::futex(&TURNS[next], libc::FUTEX_WAKE, 1);
}

fn await_turn(me: ThreadId) {
    while TURNS[me].swap(0, Acquire) == 0 {
        real::futex(&TURNS[me], libc::FUTEX_WAIT, 0);
    }
    ME.set(Some(me));
    // Otherwise chance would decide when its stack and its arena of `malloc` can be reused.
    if let Some(handle) = THREADS.with(|threads| threads.leaving.take()) {
        // SAFETY: the thread is joinable, and only this call joins it.
        unsafe { real::pthread_join()(handle, ptr::null_mut()) };
    }
}

/// The new thread is ready, and the caller keeps the baton.
pub fn spawn(body: impl FnOnce() + Send + 'static) -> libc::pthread_t {
    let id = SCHEDULER.with(Scheduler::add_thread);
    let (mut handle, argument) = (MaybeUninit::uninit(), ptr::without_provenance_mut(id));
    // SAFETY: `start` accepts any argument, and a call that succeeds fills the handle in.
    let handle = unsafe {
        assert_eq!(real::pthread_create()(handle.as_mut_ptr(), ptr::null(), start, argument), 0);
        handle.assume_init()
    };
    THREADS.with(|threads| {
        threads.bodies.push((id, Box::new(body)));
        threads.handles.push((id, handle));
    });
    event!("starts T{id}");
    handle
}

/// The newest thread with this handle.
pub fn id_of(handle: libc::pthread_t) -> ThreadId {
    let newest =
        THREADS.with(|threads| threads.handles.iter().rfind(|new| new.1 == handle).copied());
    newest.expect("the thread is scheduled").0
}

extern "C" fn start(id: *mut c_void) -> *mut c_void {
    let id = id.addr();
    await_turn(id);
    arm_exit_key(1);
    let (_, body) = THREADS.with(|threads| {
        let index = threads.bodies.iter().position(|(owner, _)| *owner == id);
        threads.bodies.swap_remove(index.expect("`spawn` left a body"))
    });
    body();
    event!("exits");
    ptr::null_mut()
}

fn arm_exit_key(round: usize) {
    let key = *EXIT_KEY.get().expect("scheduling has begun");
    // SAFETY: the key is live.
    assert_eq!(unsafe { libc::pthread_setspecific(key, ptr::without_provenance(round)) }, 0);
}

/// The heap's destructor must run with the baton, so this one waits for the last round of them.
extern "C" fn on_exit(round: *mut c_void) {
    const ROUNDS: usize = 4;
    if round.addr() < ROUNDS {
        return arm_exit_key(round.addr() + 1);
    }
    event!("has ended");
    // SAFETY: the call has no precondition.
    THREADS.with(|threads| threads.leaving = Some(unsafe { libc::pthread_self() }));
    let next = SCHEDULER.with(|scheduler| scheduler.wait(State::Ended));
    ME.set(None);
    pass_to(next);
}
