//! Fenceposts, splatting and the quarantine.
//!
//! Stray reads and writes here stay inside an envelope that the debugging pool holds.

use std::alloc::Layout;
use std::slice;

use blockpool::MisuseKind::{self, DoubleFree, Leak, Overrun, Underrun, WriteAfterFree};
use blockpool::{DebugOptions, Findings, Report};

use crate::forms::Call::{self, Deallocate};
use crate::forms::{FIXED_BLOCKS, Form, Mode, OVERSIZED, RECORDING, Subject, kinds, reports, sole};
use crate::support::layout;

/// In no template of these tests.
const STRAY: u8 = 0xff;

type Dyn = dyn Subject + 'static;

fn each_form(block: Layout, options: DebugOptions, mut test: impl FnMut(Form, Box<Dyn>)) {
    for form in Form::of(Mode::Debugging) {
        test(form, form.make(block, options));
        assert_eq!(kinds(), [], "{form:?} {block:?}");
    }
}

#[track_caller]
fn assert_damage(found: &[Report], kind: MisuseKind, block: *mut u8, own: Layout, offset: isize) {
    let report = sole(found);
    assert_eq!((report.kind, report.address, report.expected), (kind, block.addr(), Some(own)));
    let damage = report.damage.unwrap();
    assert_eq!((damage.offset(), damage.bytes()), (offset, &[STRAY][..]), "{own:?}");
}

#[track_caller]
fn found(check: Result<(), Findings>) -> Vec<Report> {
    check.unwrap_err().to_vec()
}

fn freed(subject: &Dyn, own: Layout) -> *mut u8 {
    let block = subject.take(Deallocate, own);
    // SAFETY: the block is live.
    unsafe { subject.give(Deallocate, block, own) };
    block
}

/// Writes beside a new block, and expects a report on demand and another from `call`.
fn stray_beside(subject: &Dyn, call: Call, own: Layout, offset: isize) {
    let kind = if offset < 0 { Underrun } else { Overrun };
    let block = subject.take(call, own);
    // SAFETY: the block is live, and the stray byte is a fencepost's.
    unsafe {
        block.write_bytes(STRAY, own.size());
        assert!(subject.check_fenceposts().is_ok());
        block.offset(offset).write(STRAY);
        assert_damage(&found(subject.check_fenceposts()), kind, block, own, offset);
        assert_eq!(kinds(), []);
        if let Some((resized, new)) = subject.give(call, block, own) {
            assert_eq!(resized.add(new.size().min(own.size()) - 1).read(), STRAY);
            subject.give(call.free(), resized, new);
        }
    }
    assert_damage(&reports(), kind, block, own, offset);
}

#[test]
fn one_byte_over_or_under_is_caught_at_every_size() {
    let edges = (9..=20).flat_map(|shift| [-33, -32, -31, -1, 0, 1].map(|by| (1 << shift) + by));
    for size in (1..=300).chain(edges) {
        let own = layout(size as usize, 1);
        each_form(own, RECORDING, |_, subject| {
            stray_beside(&*subject, Deallocate, own, size);
            stray_beside(&*subject, Deallocate, own, -1);
        });
    }
}

#[test]
fn every_call_checks_the_fenceposts_at_every_alignment() {
    let small = (0..=16).map(|shift| layout(41, 1 << shift));
    for own in small.chain([layout(OVERSIZED, 8)]) {
        each_form(own, RECORDING, |form, subject| {
            let size = own.size() as isize;
            for call in form.calls(own.size()) {
                for offset in [-16, -1, size, size + 15] {
                    stray_beside(&*subject, call, own, offset);
                }
            }
        });
    }
}

#[test]
fn the_rear_fencepost_follows_a_resize() {
    for call in [Call::Grow, Call::Shrink] {
        each_form(layout(64, 8), RECORDING, |_, subject| {
            let old = layout(10, 8);
            // SAFETY: the block is live, and the stray byte is a fencepost's.
            unsafe {
                let (block, new) = subject.give(call, subject.take(call, old), old).unwrap();
                block.write_bytes(STRAY, new.size() + 1);
                subject.give(Deallocate, block, new);
                assert_damage(&reports(), Overrun, block, new, new.size() as isize);
            }
        });
    }
}

#[test]
fn long_damage_is_cut_short_and_each_block_has_its_report() {
    let own = layout(100, 8);
    each_form(own, RECORDING, |_, subject| {
        let mut blocks = [(); 12].map(|()| freed(&*subject, own));
        // SAFETY: the pool holds the blocks.
        blocks.iter().for_each(|block| unsafe { block.add(3).write_bytes(STRAY, 90) });
        blocks.sort();
        let findings = subject.check_free_space().unwrap_err();
        assert!(findings.iter().map(|report| report.address).eq(blocks.map(|b| b.addr())));
        let damage = findings[0].damage.unwrap();
        assert_eq!((damage.offset(), damage.bytes()), (3, &[STRAY; 16][..]));
        assert_eq!(findings.to_string().matches("write after free at").count(), 12);
        drop(subject);
        assert_eq!(kinds(), [WriteAfterFree; 12]);
    });
}

#[test]
fn drop_checks_the_fenceposts_of_live_blocks() {
    for own in [layout(24, 8), layout(OVERSIZED, 8)] {
        each_form(own, RECORDING, |_, subject| {
            // SAFETY: the byte is a fencepost's.
            unsafe { subject.take(Deallocate, own).add(own.size()).write(STRAY) };
            drop(subject);
            assert_eq!(kinds(), [Overrun, Leak]);
        });
    }
}

#[test]
fn a_write_to_any_byte_of_a_freed_block_is_caught_before_reuse() {
    for size in [1, 8, 61, 1030] {
        let own = layout(size, 8);
        each_form(own, RECORDING.quarantine(0), |_, subject| {
            let block = freed(&*subject, own);
            for offset in -1..=size as isize {
                // SAFETY: the pool holds the block and its fenceposts.
                unsafe { block.offset(offset).write(STRAY) };
                let findings = found(subject.check_free_space());
                assert_damage(&findings, WriteAfterFree, block, own, offset);
                assert_eq!(freed(&*subject, own), block);
                assert_damage(&reports(), WriteAfterFree, block, own, offset);
            }
        });
    }
}

#[test]
fn a_write_to_a_freed_block_is_caught_when_its_memory_is_released() {
    for own in [layout(24, 8), layout(40_000, 8), layout(OVERSIZED, 8)] {
        for by_trim in [false, true] {
            each_form(own, RECORDING, |_, mut subject| {
                let (block, last) = (freed(&*subject, own), own.size() as isize - 1);
                // SAFETY: the pool holds the block.
                unsafe { block.offset(last).write(STRAY) };
                if by_trim {
                    subject.trim()
                } else {
                    drop(subject)
                }
                assert_damage(&reports(), WriteAfterFree, block, own, last);
            });
        }
    }
}

#[test]
fn the_quarantine_delays_reuse_and_is_bounded() {
    let own = layout(1000, 8);
    each_form(own, RECORDING.quarantine(10_000), |form, subject| {
        let first = freed(&*subject, own);
        let wait = (0..100).position(|_| freed(&*subject, own) == first);
        // The fenceposts count as well.
        assert!(matches!(wait, Some(8..=10)), "{form:?}: {wait:?}");
    });
    let own = layout(OVERSIZED, 8);
    each_form(own, RECORDING, |_, subject| {
        let first = freed(&*subject, own);
        // SAFETY: the pool holds the block.
        unsafe { first.write(STRAY) };
        freed(&*subject, own);
        assert_damage(&reports(), WriteAfterFree, first, own, 0);
    });
}

#[test]
fn the_quarantine_does_not_exhaust_a_fixed_pool() {
    let own = layout(24, 8);
    for form in Form::of(Mode::Debugging).filter(|form| form.is_fixed()) {
        let subject = form.recording(own);
        // SAFETY: the pool holds the block.
        unsafe { freed(&*subject, own).write(STRAY) };
        for _ in 0..3 {
            let blocks = [(); FIXED_BLOCKS].map(|()| subject.take(Deallocate, own));
            assert!(subject.allocate(own).is_err());
            for block in blocks {
                // SAFETY: the block is live.
                unsafe { subject.give(Deallocate, block, own) };
            }
        }
        assert_eq!((kinds(), subject.stats().failures), (vec![WriteAfterFree], 3));
    }
}

#[test]
fn templates_of_any_length_are_repeated_and_cut_to_fit() {
    let long: &[u8] = (0..3000).map(|index| (index % 251) as u8).collect::<Vec<_>>().leak();
    let mut rows = vec![(RECORDING, &b"POST"[..], &b"FREE"[..])];
    for len in [1, 3, 17, 511, 512, 513, 2000] {
        let (post, splat) = (&long[..len], &long[7..][..len]);
        rows.push((RECORDING.fencepost(post).splat(splat), post, splat));
    }
    for (options, post, splat) in rows {
        for own in [layout(5, 1), layout(1500, 8)] {
            each_form(own, options, |_, mut subject| {
                stray_beside(&*subject, Deallocate, own, own.size() as isize + 15);
                let (block, last) = (freed(&*subject, own), own.size() as isize - 1);
                let parts = [(-16, 16, post), (0, own.size(), splat), (last + 1, 16, post)];
                // SAFETY: the pool holds the block and its fenceposts, and has filled them.
                unsafe {
                    for (offset, len, template) in parts {
                        let bytes = slice::from_raw_parts(block.offset(offset), len);
                        assert!(bytes.iter().eq(template.iter().cycle().take(len)));
                    }
                    block.offset(last).write(STRAY);
                }
                subject.trim();
                assert_damage(&reports(), WriteAfterFree, block, own, last);
            });
        }
    }
}

#[test]
fn an_empty_template_turns_off_only_its_own_check() {
    let own = layout(24, 8);
    let rows = [
        (RECORDING.fencepost(b""), &[WriteAfterFree][..]),
        (RECORDING.splat(b""), &[Overrun]),
        (RECORDING.fencepost(b"").splat(b""), &[]),
    ];
    for (options, wanted) in rows {
        each_form(own, options, |_, mut subject| {
            let block = subject.take(Deallocate, own);
            // SAFETY: the envelope has room for fenceposts either way, and is held until the trim.
            unsafe {
                block.add(own.size()).write(STRAY);
                subject.give(Deallocate, block, own);
                block.write(STRAY);
                subject.give(Deallocate, block, own);
            }
            subject.trim();
            let (twice, others): (Vec<_>, _) =
                kinds().into_iter().partition(|&kind| kind == DoubleFree);
            assert_eq!([twice, others], [vec![DoubleFree], wanted.to_vec()]);
        });
    }
}

#[test]
fn the_checks_of_a_plain_pool_succeed() {
    for form in Form::of(Mode::Plain) {
        let subject = form.make(layout(24, 8), RECORDING);
        freed(&*subject, layout(24, 8));
        assert!(subject.check_fenceposts().is_ok() && subject.check_free_space().is_ok());
    }
}

#[test]
fn a_large_block_keeps_its_contents_and_fenceposts_through_small_steps() {
    for size in [100_000, OVERSIZED] {
        each_form(layout(64, 8), RECORDING, |_, subject| {
            let mut own = layout(size, 8);
            let mut block = subject.take(Deallocate, own);
            // SAFETY: the block is live, and the stray byte is a fencepost's.
            unsafe {
                block.write_bytes(7, size);
                for _ in 0..40 {
                    let new = layout(own.size() + size / 20, 8);
                    let old = std::ptr::NonNull::new(block).unwrap();
                    block = subject.grow(old, own, new).unwrap().cast().as_ptr();
                    own = new;
                }
                assert!(slice::from_raw_parts(block, size).iter().all(|&byte| byte == 7));
                block.add(own.size()).write(STRAY);
                subject.give(Deallocate, block, own);
            }
            assert_damage(&reports(), Overrun, block, own, own.size() as isize);
        });
    }
}
