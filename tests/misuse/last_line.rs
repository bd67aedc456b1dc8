//! What gets past the checks on a free, and is caught when cached blocks go back to their spans.

use std::alloc::Layout;
use std::thread;

use blockpool::{MisuseKind, OnMisuse, PoolAlloc};

use crate::forms::Call::Deallocate;
use crate::forms::{Family, Form, Mode, Subject, kinds};
use crate::support::{child, layout};

const BLOCK: Layout = Layout::new::<[u64; 4]>();

/// Takes `N` blocks with the cache left empty, so that it next holds only what is freed.
fn take<const N: usize>(subject: &mut Box<dyn Subject>) -> [*mut u8; N] {
    let blocks = [(); N].map(|()| subject.take(Deallocate, BLOCK));
    subject.trim();
    blocks
}

/// # Safety
/// Each block is the subject's. One that is already free is not allocated again before a trim.
unsafe fn free(subject: &(dyn Subject + 'static), blocks: &[*mut u8]) {
    for &block in blocks {
        // SAFETY: passed on to the caller.
        unsafe { subject.give(Deallocate, block, BLOCK) };
    }
}

/// Frees two blocks, and overwrites the link from the newer to the older.
fn relink(subject: &mut Box<dyn Subject>, link: impl FnOnce(*mut u8) -> *mut u8) {
    let [live, older, newer] = take(subject);
    // SAFETY: the blocks are live. The write is to pool memory, and the next call is a flush.
    unsafe {
        free(&**subject, &[older, newer]);
        newer.cast::<*mut u8>().write(link(live));
    }
}

type Damage = fn(&mut Box<dyn Subject>);

/// Only an owned pool keeps links in its free blocks.
const BROKEN_LINKS: [(&str, Damage, MisuseKind); 4] = [
    ("wild link", |s| relink(s, |_| std::ptr::dangling_mut()), MisuseKind::BrokenLink),
    ("null link", |s| relink(s, |_| std::ptr::null_mut()), MisuseKind::BrokenLink),
    ("link into a block", |s| relink(s, |live| live.wrapping_add(8)), MisuseKind::BrokenLink),
    (
        "link to another class",
        |subject| {
            let other = subject.take(Deallocate, layout(512, 8));
            relink(subject, |_| other);
        },
        MisuseKind::WrongClass,
    ),
];

const DOUBLE_FREES: [(&str, Damage, MisuseKind); 4] = [
    (
        "twice in one cache",
        |subject| {
            let [_live, first, second] = take(subject);
            // SAFETY: the next call is a flush.
            unsafe { free(&**subject, &[first, second, first]) };
        },
        MisuseKind::DoubleFree,
    ),
    (
        "again once it is home",
        |subject| {
            let [_live, block] = take(subject);
            // SAFETY: a flush follows each free.
            unsafe {
                free(&**subject, &[block]);
                subject.trim();
                free(&**subject, &[block]);
            }
        },
        MisuseKind::DoubleFree,
    ),
    (
        "again after others",
        |subject| {
            let [_live, other, first, second, third] = take(subject);
            // SAFETY: a flush follows each batch of frees.
            unsafe {
                free(&**subject, &[first, second, third]);
                subject.trim();
                free(&**subject, &[other, second]);
            }
        },
        MisuseKind::DoubleFree,
    ),
    (
        "again within a row",
        |subject| {
            let mut blocks: [_; 600] = take(subject);
            blocks.sort();
            // SAFETY: a flush follows. The scattered frees give the cache room for a row.
            unsafe {
                free(&**subject, &[blocks[8]]);
                subject.trim();
                blocks[100..].iter().step_by(2).for_each(|&block| free(&**subject, &[block]));
                free(&**subject, &blocks[1..40]);
            }
        },
        MisuseKind::DoubleFree,
    ),
];

#[test]
fn a_damaged_cache_is_reported_and_the_pool_goes_on() {
    for form in Form::of(Mode::Plain).filter(|form| !form.is_fixed()) {
        let links = BROKEN_LINKS.into_iter().filter(|_| form.family != Family::Heap);
        for (name, damage, kind) in links.chain(DOUBLE_FREES) {
            let outcome = child::run(&format!("{form:?} {name}"), || {
                let mut subject = form.recording(BLOCK);
                damage(&mut subject);
                subject.trim();
                assert_eq!(kinds(), [kind]);
                assert_eq!(subject.stats().rejected_frees, 1);
                let mut blocks = take::<500>(&mut subject).to_vec();
                blocks.sort();
                blocks.dedup();
                assert_eq!(blocks.len(), 500);
            });
            assert!(outcome.as_ref().is_none_or(|o| o.finished()), "{form:?} {name}: {}", {
                outcome.unwrap().stderr
            });
        }
    }
}

#[test]
fn a_write_to_a_freed_block_cannot_mislead_the_heap() {
    child::isolated(|| {
        let mut subject = Form { family: Family::Heap, mode: Mode::Plain }.recording(BLOCK);
        relink(&mut subject, |live| live);
        take::<500>(&mut subject);
        assert_eq!((kinds(), subject.stats().live_blocks), (vec![], 501));
    });
}

#[test]
fn a_thread_s_exit_makes_the_same_checks() {
    let stderr = child::aborting("exit", || {
        PoolAlloc::new().set_on_misuse(OnMisuse::Abort);
        let damage = || DOUBLE_FREES[0].1(&mut (Box::new(PoolAlloc::new()) as Box<dyn Subject>));
        thread::spawn(damage).join().unwrap();
    });
    assert!(stderr.is_none_or(|text| text.contains("double free")));
}

#[test]
fn a_fixed_pool_refuses_more_frees_than_it_has_out() {
    for family in [Family::FixedLocal, Family::FixedLocked] {
        let mut subject = Form { family, mode: Mode::Plain }.recording(BLOCK);
        let [first, second] = take(&mut subject);
        // SAFETY: the pool rejects the last free.
        unsafe { free(&*subject, &[first, second, first]) };
        assert_eq!(kinds(), [MisuseKind::ExcessFree]);
        assert_eq!(take(&mut subject), [second, first]);
    }
}
