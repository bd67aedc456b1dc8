//! Giving back all that can be: for a refused request, for `trim`, and before an unload.

use super::state::{CACHES, HEAP, LISTS, PAGES, current, end, prepare_for_fork, visit};
use crate::heap::lists::Search;
use crate::heap::trip::{Step, Trip};
use crate::memory::os;

/// Stops the heap, and makes vacant what the caches hold and the room that blocks have to grow. It
/// stays stopped for `work`.
#[inline(never)]
pub(super) fn after_taking_back<R>(work: impl FnOnce() -> R) -> R {
    prepare_for_fork();
    if CACHES.stop().is_none() {
        return work();
    }
    let trip = Trip::new(current().shard, true);
    // SAFETY: this thread has stopped the heap, and that is its cache.
    unsafe {
        CACHES.take_back_all(current(), &trip);
        PAGES.take_back_room(&trip);
    }
    let result = work();
    CACHES.resume();
    end(trip);
    result
}

/// Each step is a trip of its own, so that a thread which stops the heap waits for only one.
fn in_steps(mut work: impl FnMut(&mut Step, &Trip) -> bool) {
    while !visit(|trip| work(&mut Step::default(), trip)) {}
}

/// Releases all vacant memory, and unmaps the chunks that have nothing else.
pub(super) fn release_vacant() {
    visit(|_| PAGES.keep_none());
    in_steps(|step, trip| PAGES.release_due(step, trip));
    visit(|_| PAGES.unmap_empty_chunks());
}

pub(super) fn trim() {
    after_taking_back(|| ());
    let mut search = Search::new(true);
    in_steps(|step, trip| LISTS.release_free_pages(&mut search, step, trip));
    release_vacant();
}

/// Call it before the heap has anything to lose.
pub(super) fn prepare_for_unload() {
    fn on_unload(may_go_on: bool) {
        HEAP.background.stop();
        os::keeping_last_error(|| CACHES.registry().exit_hook.close());
        if may_go_on {
            trim();
        }
    }
    prepare_for_fork();
    // A fork must not come in the middle of this.
    let _registry = CACHES.registry();
    os::at_unload(on_unload);
}
