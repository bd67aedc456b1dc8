//! What becomes of a report.

use std::alloc::Layout;
use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};

use blockpool::{DebugOptions, MisuseKind, OnMisuse, Report};

use crate::forms::Call::Deallocate;
use crate::forms::{Form, Mode, RECORD, RECORDING, Subject, kinds};
use crate::support::child;

const BLOCK: Layout = Layout::new::<[u64; 3]>();

fn free_twice(subject: &(dyn Subject + 'static)) {
    let block = subject.take(Deallocate, BLOCK);
    // SAFETY: every form rejects the second free.
    unsafe {
        subject.give(Deallocate, block, BLOCK);
        subject.give(Deallocate, block, BLOCK);
    }
}

#[test]
fn counting_is_silent_and_logging_carries_on() {
    for form in Form::all() {
        for (policy, lines) in [(None, 0), (Some(OnMisuse::Count), 0), (Some(OnMisuse::Log), 2)] {
            if policy.is_none() && form.mode != Mode::Plain {
                continue;
            }
            let outcome = child::run(&format!("{form:?} {policy:?}"), || {
                let subject = form.make(BLOCK, DebugOptions::new());
                policy.inspect(|&policy| subject.set_on_misuse(policy));
                free_twice(&*subject);
                free_twice(&*subject);
                assert_eq!(subject.stats().rejected_frees, 2);
            });
            let Some(outcome) = outcome else { continue };
            assert!(outcome.finished(), "{form:?} {policy:?}: {}", outcome.stderr);
            assert_eq!(outcome.stderr.matches("blockpool: double free at 0x").count(), lines);
        }
    }
}

#[test]
fn a_handler_may_use_the_allocator_that_calls_it() {
    thread_local! {
        static SUBJECT: Cell<Option<&'static dyn Subject>> = const { Cell::new(None) };
        static SEEN: Cell<Option<MisuseKind>> = const { Cell::new(None) };
    }
    fn handler(report: &Report) {
        let subject = SUBJECT.get().unwrap();
        let block = subject.take(Deallocate, BLOCK);
        // SAFETY: the block is live.
        unsafe { subject.give(Deallocate, block, BLOCK) };
        assert!(subject.stats().rejected_frees > 0);
        assert!(subject.check_fenceposts().is_ok() && subject.check_free_space().is_ok());
        SEEN.set(Some(report.kind));
    }
    child::isolated(|| {
        for form in Form::all() {
            let subject = &*Box::leak(form.make(BLOCK, DebugOptions::new().quarantine(0)));
            SUBJECT.set(Some(subject));
            subject.set_on_misuse(OnMisuse::Call(handler));
            free_twice(subject);
            assert_eq!(SEEN.take(), Some(MisuseKind::DoubleFree), "{form:?}");
            if form.mode == Mode::Debugging {
                let block = subject.take(Deallocate, BLOCK);
                // SAFETY: both writes are inside the envelope, which the pool still holds.
                unsafe {
                    block.add(BLOCK.size()).write(0);
                    subject.give(Deallocate, block, BLOCK);
                    assert_eq!(SEEN.take(), Some(MisuseKind::Overrun), "{form:?}");
                    block.write(0);
                }
                subject.take(Deallocate, BLOCK);
                assert_eq!(SEEN.take(), Some(MisuseKind::WriteAfterFree), "{form:?}");
            }
        }
    });
}

#[test]
fn a_handler_that_panics_aborts_and_does_not_unwind() {
    for form in Form::all() {
        let stderr = child::aborting(&format!("{form:?}"), || {
            // Resolving a backtrace in each child would be slow.
            panic::set_hook(Box::new(|info| eprintln!("{info}")));
            let subject = form.make(BLOCK, DebugOptions::new());
            subject.set_on_misuse(OnMisuse::Call(|report| panic!("handling a {}", report.kind)));
            let _ = panic::catch_unwind(AssertUnwindSafe(|| free_twice(&*subject)));
        });
        assert!(stderr.is_none_or(|text| text.contains("handling a double free")));
    }
}

#[test]
fn the_printed_report_has_the_address_both_layouts_and_the_damage() {
    let stderr = child::aborting("overrun", || {
        let subject = Form::of(Mode::Debugging).next().unwrap().make(BLOCK, DebugOptions::new());
        let block = subject.take(Deallocate, BLOCK);
        eprintln!("{block:p}");
        // SAFETY: the bytes are the fencepost's.
        unsafe {
            block.add(25).copy_from([0xde, 0x0a].as_ptr(), 2);
            subject.give(Deallocate, block, BLOCK);
        }
    });
    let Some(stderr) = stderr else { return };
    let address = stderr.lines().find(|line| line.starts_with("0x")).unwrap();
    let layout = format!("size 24, align {}", BLOCK.align());
    let wanted = format!(
        "blockpool: buffer overrun at {address}\n  expected: {layout}\n  given: {layout}\n  \
         damage at offset 25: [de, 0a]\n"
    );
    assert!(stderr.contains(&wanted), "{stderr}");
}

#[test]
fn a_leak_is_printed_at_drop_and_is_never_fatal() {
    let outcome = child::run("leaks", || {
        for form in Form::of(Mode::Debugging) {
            form.make(BLOCK, DebugOptions::new()).take(Deallocate, BLOCK);
        }
    });
    let Some(outcome) = outcome else { return };
    assert!(outcome.finished(), "{}", outcome.stderr);
    let leaks = outcome.stderr.matches("blockpool: leaked block at 0x").count();
    assert_eq!(leaks, Form::of(Mode::Debugging).count());
}

#[test]
fn what_the_pool_inside_finds_follows_the_same_policy() {
    for form in Form::of(Mode::Unsampled) {
        for set_later in [false, true] {
            child::isolated_case(format!("{form:?} {set_later}"), || {
                let mut subject =
                    form.make(BLOCK, if set_later { DebugOptions::new() } else { RECORDING });
                let [_live, first, second] = [(); 3].map(|()| subject.take(Deallocate, BLOCK));
                subject.trim();
                if set_later {
                    subject.set_on_misuse(RECORD);
                }
                for block in [first, second, first] {
                    // SAFETY: nothing is allocated before the trim, which finds the double free.
                    unsafe { subject.give(Deallocate, block, BLOCK) };
                }
                subject.trim();
                assert_eq!(kinds(), [MisuseKind::DoubleFree]);
                assert_eq!(subject.stats().rejected_frees, 1);
            });
        }
    }
}

#[test]
fn a_debugging_allocator_and_the_plain_one_each_keep_their_own_policy() {
    use std::alloc::GlobalAlloc;

    /// # Safety
    /// The allocator rejects a pointer into the middle of a block.
    unsafe fn free_off_boundary(allocator: &impl GlobalAlloc) {
        // SAFETY: the size is not zero, and the block is freed once.
        unsafe {
            let block = allocator.alloc(BLOCK);
            allocator.dealloc(block.add(BLOCK.align()), BLOCK);
            allocator.dealloc(block, BLOCK);
        }
    }

    child::isolated(|| {
        let plain = blockpool::PoolAlloc::new();
        let debug = blockpool::DebugAlloc::with_options(DebugOptions::new().sampled());
        // SAFETY: both allocators reject such a pointer, and the other blocks are freed once.
        unsafe {
            debug.dealloc(debug.alloc(BLOCK), BLOCK);
            free_off_boundary(&plain);
            debug.set_on_misuse(RECORD);
            free_off_boundary(&plain);
            assert_eq!((kinds(), plain.stats().rejected_frees), (vec![], 2));
            plain.set_on_misuse(OnMisuse::Abort);
            free_off_boundary(&debug);
        }
        assert_eq!(kinds(), [MisuseKind::OffBoundary]);
    });
}
