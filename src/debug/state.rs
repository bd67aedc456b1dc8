//! The books of one debugging pool, and the list of all such pools.
//!
//! The list lets one pool recognise another's block, and lets a fork hold every lock.

use core::cell::Cell;
use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicPtr, AtomicUsize};

use super::book::Book;
use super::options::DebugOptions;
use super::pattern::Pattern;
use super::record::{Patterns, drop_from_system, place_in_system};
use crate::memory::{ForkLocks, Lock, hold_across_fork, os};

const BOOKS: usize = 8;

/// A block's record is in the book of the thread that allocated it.
pub(super) struct State {
    books: [Lock<Book>; BOOKS],
    pub(super) patterns: Patterns,
    /// Whether the records stay true even if the pool is forgotten. See `Inner::PERMANENT`.
    pub(super) permanent: bool,
    /// Belongs to `ALL`.
    next: Cell<Option<NonNull<State>>>,
}

/// Invariant: every state on the list is live.
struct List(Cell<Option<NonNull<State>>>);

// SAFETY: other threads use a state's books, which are locked, and its patterns, which never change.
unsafe impl Send for List {}

/// Taken before a book's lock, if both are held.
static ALL: Lock<List> = Lock::new(List(Cell::new(None)));

impl List {
    fn iter(&self) -> impl Iterator<Item = &State> {
        // SAFETY: the struct's invariant.
        let follow =
            |link: &Cell<Option<NonNull<State>>>| link.get().map(|s| unsafe { s.as_ref() });
        core::iter::successors(follow(&self.0), move |state| follow(&state.next))
    }
}

#[inline]
fn own_book_index() -> usize {
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    std::thread_local! {
        static INDEX: Cell<Option<usize>> = const { Cell::new(None) };
    }
    let assign = |index: &Cell<Option<usize>>| {
        index.set(index.get().or_else(|| Some(THREADS.fetch_add(1, Relaxed))));
        index.get()
    };
    os::with_local(&INDEX, assign).flatten().unwrap_or(0) % BOOKS
}

impl State {
    #[inline]
    pub(super) fn own_book(&self) -> &Lock<Book> {
        &self.books[own_book_index()]
    }

    /// Every book, the calling thread's first.
    #[inline]
    pub(super) fn books(&self) -> impl Iterator<Item = &Lock<Book>> {
        let own = own_book_index();
        // Downwards, because threads mostly free what older threads allocated.
        (0..BOOKS).map(move |step| &self.books[(own + BOOKS - step) % BOOKS])
    }
}

pub(super) fn prepare_for_fork() {
    hold_across_fork::<DebugLocks>();
}

/// The first answer that any book of any debugging pool gives.
pub(super) fn ask_all<R>(ask: impl Fn(&State, &Book) -> Option<R>) -> Option<R> {
    prepare_for_fork();
    ALL.lock().iter().find_map(|state| state.books().find_map(|book| ask(state, &book.lock())))
}

/// A state that is made on first use.
///
/// Invariant: the pointer is null, or owns a state that is on the list.
pub(super) struct LazyState(AtomicPtr<State>);

impl LazyState {
    pub(super) const fn new() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()))
    }

    #[inline]
    pub(super) fn get(&self) -> Option<&State> {
        // SAFETY: the struct's invariant.
        unsafe { self.0.load(Acquire).as_ref() }
    }

    #[inline]
    pub(super) fn get_or_make(&self, options: &DebugOptions, permanent: bool) -> Option<&State> {
        self.get().or_else(|| self.make(options, permanent))
    }

    #[cold]
    #[inline(never)]
    fn make(&self, options: &DebugOptions, permanent: bool) -> Option<&State> {
        prepare_for_fork();
        let all = ALL.lock();
        if self.get().is_none() {
            let (fencepost, splat) = (Pattern::new(options.fencepost), Pattern::new(options.splat));
            let state = place_in_system(State {
                books: [const { Lock::new(Book::new()) }; BOOKS],
                patterns: Patterns { fencepost, splat },
                permanent,
                next: all.0.clone(),
            })?;
            all.0.set(Some(state));
            self.0.store(state.as_ptr(), Release);
        }
        self.get()
    }
}

impl Drop for LazyState {
    fn drop(&mut self) {
        let Some(state) = NonNull::new(*self.0.get_mut()) else { return };
        let all = ALL.lock();
        let mut links = core::iter::once(&all.0).chain(all.iter().map(|listed| &listed.next));
        if let Some(link) = links.find(|link| link.get() == Some(state)) {
            link.set(self.get().and_then(|state| state.next.get()));
        }
        drop(links);
        drop(all);
        // SAFETY: the state is ours, and has left the list.
        unsafe { drop_from_system(state) };
    }
}

struct DebugLocks;

impl ForkLocks for DebugLocks {
    const BIT: u8 = 2;

    fn hold_all() {
        ALL.hold();
        ALL.lock().iter().flat_map(|state| &state.books).for_each(Lock::hold);
    }

    unsafe fn release_all() {
        // SAFETY: this is the forking thread, and the guard is gone before its lock is released.
        unsafe {
            ALL.lock().iter().flat_map(|state| &state.books).for_each(|book| book.release());
            ALL.release();
        }
    }
}
