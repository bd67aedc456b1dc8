//! `DebugAlloc` as the global allocator.

mod support;

use std::collections::{BTreeMap, HashMap};
use std::hint::black_box;
use std::sync::{Mutex, mpsc};
use std::{env, panic, thread};

use blockpool::{DebugAlloc, DebugOptions, MisuseKind, OnMisuse};
use support::{Random, child};

#[cfg(not(feature = "backtrace"))]
const OPTIONS: DebugOptions = DebugOptions::new();
#[cfg(feature = "backtrace")]
const OPTIONS: DebugOptions = DebugOptions::new().backtraces(true);

#[global_allocator]
static GLOBAL: DebugAlloc = DebugAlloc::with_options(OPTIONS);

/// Ten bytes, with the fencepost after them damaged.
fn overrun() -> Vec<u8> {
    let mut bytes = vec![0; 10];
    // SAFETY: the byte is in the envelope, and `black_box` hides the vector's bounds.
    unsafe { black_box(bytes.as_mut_ptr()).add(10).write_volatile(0) };
    bytes
}

#[test]
fn threads_raise_no_alarm_while_checks_run() {
    let (sender, receiver) = mpsc::sync_channel::<BTreeMap<String, Vec<u8>>>(4);
    thread::scope(|scope| {
        // More threads than there are books.
        for seed in 0..10 {
            let sender = sender.clone();
            scope.spawn(move || {
                let mut random = Random::new(seed);
                let mut counts = HashMap::new();
                for _ in 0..10 {
                    let entry = |key| (format!("{key}"), vec![7; 1 << random.below(13)]);
                    sender.send((0..100).map(entry).collect()).unwrap();
                    *counts.entry(random.below(8).to_string()).or_insert(0) += 1;
                }
            });
        }
        drop(sender);
        let mut all = Vec::new();
        for (index, map) in receiver.iter().enumerate() {
            all.extend(map.into_values().flatten());
            if index % 20 == 0 {
                GLOBAL.check_fenceposts().unwrap();
                GLOBAL.check_free_space().unwrap();
                assert!(GLOBAL.check_leaks().is_err());
                GLOBAL.trim();
            }
        }
        assert!(all.len() > 1 << 20 && all.iter().all(|&byte| byte == 7));
    });
    assert_eq!(GLOBAL.stats().rejected_frees, 0);
}

#[test]
fn a_check_returns_its_findings_in_the_heap_that_it_checks() {
    child::isolated(|| {
        let damaged: Vec<_> = (0..100).map(|_| overrun()).collect();
        let findings = GLOBAL.check_fenceposts().unwrap_err();
        assert_eq!(findings.len(), damaged.len());
        std::mem::forget(damaged);
    });
}

#[test]
fn a_check_leaves_the_damage_where_it_is_whatever_its_size() {
    child::isolated(|| {
        // One block of every class, each of which will be the first that its class reuses.
        let sizes = std::iter::successors(Some(8), |size| Some(size + 8.max(size / 20)));
        let mut blocks: Vec<_> = sizes.take(160).map(|size| vec![0u8; size]).collect();
        let starts: Vec<_> = blocks.iter_mut().map(|block| black_box(block.as_mut_ptr())).collect();
        let flush = vec![0u8; 1 << 20];
        GLOBAL.trim();
        blocks.clear();
        drop(black_box(flush));
        // SAFETY: the allocator holds the blocks, and the second pass puts their bytes back.
        let flip = || starts.iter().for_each(|&start| unsafe { *black_box(start) ^= 0xff });
        flip();
        let outcomes = [GLOBAL.check_free_space(), GLOBAL.check_free_space().clone()];
        flip();
        assert_eq!(outcomes.map(|outcome| outcome.unwrap_err().len()), [starts.len(); 2]);
    });
}

#[test]
fn a_handler_may_allocate() {
    static SEEN: Mutex<Vec<(MisuseKind, String)>> = Mutex::new(Vec::new());
    child::isolated(|| {
        GLOBAL.set_on_misuse(OnMisuse::Call(|report| {
            SEEN.lock().unwrap().push((report.kind, report.to_string()));
        }));
        drop(overrun());
        let seen = SEEN.lock().unwrap();
        assert!(matches!(&seen[..], [(MisuseKind::Overrun, text)] if text.contains("offset 10")));
    });
}

#[test]
fn damage_that_is_found_during_a_panic_is_reported_and_aborts() {
    let cases: [(&str, fn()); 3] = [
        ("unwinding", || {
            let _damaged = overrun();
            panic!("first");
        }),
        ("in the hook", || {
            let print = panic::take_hook();
            panic::set_hook(Box::new(move |info| {
                print(info);
                drop(overrun());
            }));
            panic!("first");
        }),
        ("by a handler that panics too", || {
            GLOBAL.set_on_misuse(OnMisuse::Call(|report| panic!("{report}")));
            let _damaged = overrun();
            panic!("first");
        }),
    ];
    for (name, case) in cases {
        let stderr = child::aborting(name, || {
            // SAFETY: the child's only other thread is waiting for this one.
            unsafe { env::set_var("RUST_BACKTRACE", "1") };
            let _ = panic::catch_unwind(case);
        });
        let Some(stderr) = stderr else { continue };
        assert!(stderr.contains("stack backtrace:"), "{name}: {stderr}");
        assert!(stderr.contains("buffer overrun at 0x"), "{name}: {stderr}");
        assert_eq!(stderr.contains("allocated at:"), cfg!(feature = "backtrace"));
    }
}
