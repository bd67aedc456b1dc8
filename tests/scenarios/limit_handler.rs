//! The function that is called before a request is refused at the limit.

use std::alloc::{GlobalAlloc, Layout};
use std::sync::Mutex;

use crate::buffer::Buffer;
use crate::support::child::{aborting, isolated};
use crate::support::layout;
use crate::{HEAP, KIB, MIB};

const LIMIT: usize = 16 * MIB;

static REQUESTS: Mutex<Vec<usize>> = Mutex::new(Vec::new());

fn note(request: Layout) {
    REQUESTS.lock().unwrap().push(request.size());
}

fn requests() -> Vec<usize> {
    REQUESTS.lock().unwrap().clone()
}

/// Sets the limit, and uses all of it.
fn fill() -> Vec<Buffer> {
    HEAP.set_limit(Some(LIMIT));
    let all_of = |size| std::iter::from_fn(move || Buffer::if_granted(size));
    [MIB, KIB].into_iter().flat_map(all_of).collect()
}

#[test]
fn the_limit_can_be_read_back() {
    isolated(|| {
        let row =
            || HEAP.stats().to_string().lines().any(|it| it.starts_with("limit           16.0"));
        assert_eq!((HEAP.limit(), HEAP.stats().limit_bytes, row()), (None, None, false));
        HEAP.set_limit(Some(LIMIT));
        assert_eq!(
            (HEAP.limit(), HEAP.stats().limit_bytes, row()),
            (Some(LIMIT), Some(LIMIT), true)
        );
    });
}

#[test]
fn it_is_called_once_for_each_refusal_under_a_limit() {
    isolated(|| {
        HEAP.set_on_limit(Some(note));
        // With no limit it is not called, even where the system refuses this.
        let failures = usize::from(Buffer::if_granted(isize::MAX as usize).is_none());
        let _all = fill();
        assert!(Buffer::if_granted(2 * LIMIT).is_none());
        assert_eq!((requests(), HEAP.stats().failures), (vec![MIB, KIB, 2 * LIMIT], failures + 3));
        HEAP.set_on_limit(None);
        assert!(Buffer::if_granted(MIB).is_none() && requests().len() == 3);
    });
}

#[test]
fn a_request_is_served_if_it_frees_memory_or_raises_the_limit() {
    static SPARE: Mutex<Vec<Buffer>> = Mutex::new(Vec::new());
    isolated(|| {
        *SPARE.lock().unwrap() = fill();
        let failures = HEAP.stats().failures;
        HEAP.set_on_limit(Some(|_| SPARE.lock().unwrap().clear()));
        let first = Buffer::filled(LIMIT / 2);
        HEAP.set_on_limit(Some(|request| {
            HEAP.set_limit(HEAP.limit().map(|it| it + request.size()))
        }));
        // SAFETY: the block is used with its own layouts.
        unsafe {
            let block = HEAP.realloc(HEAP.alloc(layout(KIB, 1)), layout(KIB, 1), 2 * LIMIT);
            assert!(!block.is_null());
            HEAP.dealloc(block, layout(2 * LIMIT, 1));
        }
        assert_eq!((HEAP.limit(), HEAP.stats().failures), (Some(3 * LIMIT), failures));
        drop(first);
    });
}

#[test]
fn what_it_frees_is_refunded_even_if_it_was_forwarded() {
    static CACHE: Mutex<Vec<Buffer>> = Mutex::new(Vec::new());
    isolated(|| {
        HEAP.set_limit(Some(LIMIT));
        HEAP.set_on_limit(Some(|_| CACHE.lock().unwrap().clear()));
        for nth in 0..5000 {
            let entry = Buffer::untouched(1 + nth * 7919 % (200 * KIB));
            CACHE.lock().unwrap().push(entry);
        }
        CACHE.lock().unwrap().clear();
        let stats = HEAP.stats();
        assert!(stats.forwarded_requests > 0 && stats.forwarded_bytes == 0, "{stats}");
    });
}

#[test]
fn it_leaves_the_last_error_as_it_was() {
    isolated(|| {
        HEAP.set_limit(Some(LIMIT));
        HEAP.set_on_limit(Some(|_| {
            assert!(std::fs::File::open("no such file").is_err());
            HEAP.set_limit(None);
        }));
        errno::set_errno(errno::Errno(77));
        let _served = Buffer::untouched(2 * LIMIT);
        assert_eq!(errno::errno().0, 77);
    });
}

#[test]
fn its_own_requests_are_served_beside_the_limit_while_other_threads_go_on() {
    fn allocate_much(request: Layout) {
        note(request);
        let held = HEAP.stats().held_bytes();
        let _own = [100, KIB, LIMIT].map(|size| Buffer::many(LIMIT, size));
        assert!(HEAP.stats().held_bytes() <= held && Buffer::if_granted(200 * MIB).is_none());
        std::thread::spawn(|| drop(Buffer::filled(LIMIT / 2))).join().unwrap();
    }
    isolated(|| {
        HEAP.set_limit(Some(LIMIT));
        HEAP.set_on_limit(Some(allocate_much));
        assert!(Buffer::if_granted(2 * LIMIT).is_none());
        assert_eq!((requests(), HEAP.stats().forwarded_bytes), (vec![2 * LIMIT], 0));
    });
}

#[test]
fn a_panic_in_it_aborts() {
    let stderr = aborting("panics", || {
        HEAP.set_on_limit(Some(|_| panic!("the handler gives up")));
        drop(std::panic::catch_unwind(fill));
    });
    assert!(stderr.is_none_or(|text| text.contains("the handler gives up")));
}
