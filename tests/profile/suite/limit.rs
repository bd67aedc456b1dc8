//! Profiles of a heap that has reached its limit.

use std::cell::Cell;
use std::fs::{self, File};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Barrier, OnceLock};
use std::time::Duration;
use std::{process, thread};

use blockpool::Measure::Live;

use super::output::FORMATS;
use super::{Stacks, profiled, sites};
use crate::GLOBAL;

sites!(site_a);

const MIB: usize = 1 << 20;

thread_local!(pub static IS_THE_TEST_S: Cell<bool> = const { Cell::new(false) });

/// For the limit's handler. The harness's thread may still be settling in, and a refusal would abort it.
pub fn keep_the_harness_waiting() {
    while !IS_THE_TEST_S.get() && GLOBAL.limit().is_some() {
        thread::sleep(Duration::from_millis(1));
    }
}

/// Takes blocks until not even the smallest fits. The list has room for them all.
#[inline(never)]
fn fill_the_heap(blocks: &mut Vec<Vec<u8>>) {
    for size in [MIB, 1 << 16, 1 << 12, 1 << 8, 8] {
        let mut block = Vec::new();
        while block.try_reserve_exact(size).is_ok() {
            blocks.push(std::mem::take(&mut block));
        }
    }
}

#[test]
fn every_format_is_written_with_no_room_left_and_no_other_thread_is_refused() {
    profiled(|| {
        let (earlier, _kept) = (GLOBAL.profile(), site_a(3 * MIB));
        IS_THE_TEST_S.set(true);
        GLOBAL.set_on_limit(Some(|_| keep_the_harness_waiting()));
        let mut blocks = Vec::with_capacity(1 << 18);
        let (turn, done, refusals) = (Barrier::new(2), AtomicBool::new(false), AtomicUsize::new(0));
        let (outputs, failures) = thread::scope(|scope| {
            // This thread has just enough for itself, and goes on giving that up and taking it again.
            scope.spawn(|| {
                IS_THE_TEST_S.set(true);
                let mut own = Vec::<u8>::with_capacity(MIB);
                turn.wait();
                turn.wait();
                while !done.load(Relaxed) {
                    drop(std::mem::take(&mut own));
                    refusals.fetch_add(own.try_reserve_exact(MIB).is_err().into(), Relaxed);
                }
            });
            turn.wait();
            GLOBAL.set_limit(Some(GLOBAL.stats().held_bytes() + 8 * MIB));
            fill_the_heap(&mut blocks);
            let failures = GLOBAL.stats().failures;
            turn.wait();

            let change = GLOBAL.profile().since(&earlier);
            let outputs = FORMATS.map(|format| {
                let mut bytes = Vec::new();
                format(&change, &mut bytes).map(|()| bytes)
            });
            let failures = GLOBAL.stats().failures - failures;
            done.store(true, Relaxed);
            GLOBAL.set_limit(None);
            (outputs, failures)
        });
        assert_eq!((failures, refusals.into_inner()), (0, 0));
        for bytes in outputs {
            assert!(String::from_utf8_lossy(&bytes.unwrap()).contains("site_a"));
        }
    });
}

#[test]
fn the_limit_s_handler_writes_a_profile_of_what_fills_the_heap() {
    static PATH: OnceLock<String> = OnceLock::new();
    profiled(|| {
        let folder = env!("CARGO_TARGET_TMPDIR");
        let path = PATH.get_or_init(|| format!("{folder}/at_limit_{}.json", process::id()));
        let mut blocks = Vec::with_capacity(1 << 18);
        IS_THE_TEST_S.set(true);
        GLOBAL.set_on_limit(Some(|_| {
            keep_the_harness_waiting();
            if let Ok(file) = File::create_new(PATH.wait()) {
                GLOBAL.profile().write_dhat(file).unwrap();
            }
        }));
        GLOBAL.set_limit(Some(GLOBAL.stats().held_bytes() + 16 * MIB));
        fill_the_heap(&mut blocks);
        GLOBAL.set_limit(None);

        let stacks = Stacks(serde_json::from_slice(&fs::read(path).unwrap()).unwrap());
        fs::remove_file(path).unwrap();
        let large = blocks.iter().filter(|block| block.capacity() == MIB).count() as i64;
        // `DebugAlloc` finds a little more room after the first call.
        let (bytes, found) = stacks.through("fill_the_heap", Live);
        assert!((8..=large).contains(&found) && bytes == found * MIB as i64, "{found} of {large}");
    });
}

#[test]
fn the_handler_s_profile_has_the_block_that_is_growing() {
    static LIVE: OnceLock<i64> = OnceLock::new();
    profiled(|| {
        let mut leak = Vec::<u8>::with_capacity(32 * MIB);
        GLOBAL.set_on_limit(Some(|_| {
            LIVE.get_or_init(|| GLOBAL.profile().total(Live).bytes);
            GLOBAL.set_limit(None);
        }));
        GLOBAL.set_limit(Some(GLOBAL.stats().held_bytes() + 8 * MIB));
        leak.reserve_exact(64 * MIB);
        let mebibytes =
            [*LIVE.get().unwrap(), GLOBAL.profile().total(Live).bytes].map(|it| it >> 20);
        assert_eq!(mebibytes, [32, 64]);
    });
}
