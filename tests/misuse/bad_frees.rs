//! Every bad free, against every form, size and call.

use std::alloc::Layout;
use std::{ptr, slice};

use blockpool::{DebugOptions, MisuseKind, OnMisuse, Pool, Stats};

use crate::forms::{Call, Family, Form, Mode, OVERSIZED, Subject, kinds, reports};
use crate::support::{child, layout};

const SIZES: [usize; 7] = [2, 24, 64, 1000, 40_000, 600_000, OVERSIZED];
const FILL: u8 = 0xa5;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Misuse {
    Null,
    NullPage,
    Misaligned,
    ImpossibleBits,
    Stack,
    SecondByte,
    LastByte,
    NeverHandedOut,
    Released,
    LargerClass,
    SmallerClass,
    OversizedLayout,
    OverAligned,
    SizeOffByOne,
    LessAligned,
    TwiceInARow,
    TwiceApart,
    SiblingPool,
    PlainPool,
    OtherInterface,
}

use Misuse::*;

const MISUSES: [Misuse; 20] = [
    Null,
    NullPage,
    Misaligned,
    ImpossibleBits,
    Stack,
    SecondByte,
    LastByte,
    NeverHandedOut,
    Released,
    LargerClass,
    SmallerClass,
    OversizedLayout,
    OverAligned,
    SizeOffByOne,
    LessAligned,
    TwiceInARow,
    TwiceApart,
    SiblingPool,
    PlainPool,
    OtherInterface,
];

#[derive(Clone, Copy, Debug)]
struct Case {
    misuse: Misuse,
    form: Form,
    size: usize,
    call: Call,
}

impl Case {
    /// What must be reported. `None` where the misuse cannot be made, or is missed by design.
    fn expected(self) -> Option<MisuseKind> {
        use MisuseKind::*;
        let Self { misuse, form, size, call } = self;
        let exact = form.mode == Mode::Debugging;
        let bare = call == Call::FreeBlock;
        let sees_block = exact || size < OVERSIZED || form.family == Family::Heap;
        let wrong_layout = if exact { WrongLayout } else { WrongClass };
        let (applies, kind) = match misuse {
            Null => (call.is_global() || bare, InvalidPointer),
            NullPage => (true, InvalidPointer),
            Misaligned => (true, if bare { WrongPool } else { InvalidPointer }),
            ImpossibleBits => {
                let known = cfg!(any(target_arch = "x86_64", target_arch = "aarch64"));
                (known, InvalidPointer)
            }
            // The heap takes foreign blocks, and so do plain pools unless asked for a block.
            Stack | PlainPool => (bare || exact && form.family != Family::Heap, WrongPool),
            SecondByte | LastByte => (sees_block, OffBoundary),
            // Where a payload would be, the pool inside has no block boundary.
            NeverHandedOut if exact && form.is_fixed() => (size < OVERSIZED, OffBoundary),
            NeverHandedOut => (size < 1 << 16, NotAllocated),
            // What the heap has given back to the system allocator may be anyone's by now.
            Released | TwiceApart if exact => {
                (form.family != Family::Heap || size < OVERSIZED, DoubleFree)
            }
            Released => (!form.is_fixed() && size <= 64, NotAllocated),
            LargerClass | OversizedLayout | OverAligned => (sees_block && !bare, wrong_layout),
            SmallerClass if exact => (!bare, WrongLayout),
            SmallerClass => (sees_block && !form.is_fixed() && size > 8, WrongClass),
            SizeOffByOne | LessAligned => (exact && !bare, WrongLayout),
            TwiceInARow => (sees_block, DoubleFree),
            TwiceApart => (sees_block && form.family == Family::FixedLockFree, DoubleFree),
            SiblingPool => (exact || bare, WrongPool),
            OtherInterface => (exact && form.is_global(), WrongInterface),
        };
        applies.then_some(kind)
    }

    /// Sets the misuse up, and returns what to pass to the call. Adds to the blocks that are `live`.
    fn stage(
        self,
        subject: &mut (dyn Subject + 'static),
        sibling: &(dyn Subject + 'static),
        stack: *mut u8,
        live: &mut Vec<(*mut u8, Layout, Call)>,
    ) -> (*mut u8, Layout) {
        let Self { misuse, form, size, call } = self;
        let own = layout(size, 8);
        let mut keep = |layout, call: Call| {
            let block = subject.take(call, layout);
            live.push((block, layout, call.free()));
            block
        };
        let freed = |count| {
            let blocks: Vec<_> = (0..count).map(|_| subject.take(call, own)).collect();
            for &block in &blocks {
                // SAFETY: the block is live.
                unsafe { subject.give(call.free(), block, own) };
            }
            blocks[0]
        };
        let pointer = match misuse {
            Null => ptr::null_mut(),
            NullPage => ptr::without_provenance_mut(64),
            Misaligned => stack.wrapping_add(1),
            ImpossibleBits => stack.map_addr(|address| address | (0x1ff_u64 << 52) as usize),
            Stack => stack,
            SecondByte => keep(own, call).wrapping_add(1),
            LastByte => keep(own, call).wrapping_add(size - 1),
            NeverHandedOut if form.is_fixed() => {
                let (first, second) = (keep(own, call), keep(own, call));
                second.wrapping_add(second.addr() - first.addr())
            }
            // A chunk starts with its header.
            NeverHandedOut => {
                let page = keep(own, call).map_addr(|address| address & !4095);
                let below = (0..).map(|pages| page.wrapping_sub(pages * 4096));
                below.take_while(|&page| subject.owns(page)).last().unwrap()
            }
            Released => {
                // This holds on to the chunk, from a span of its own.
                keep(layout(2000, 8), call);
                let block = freed(1);
                subject.trim();
                block
            }
            LargerClass => return (keep(own, call), layout(size * 2 + 64, 8)),
            SmallerClass => return (keep(own, call), layout(size / 2, 8)),
            OversizedLayout => return (keep(own, call), layout(4 << 20, 8)),
            OverAligned => return (keep(own, call), layout(size, 2048 << size.ilog2().min(11))),
            SizeOffByOne => return (keep(own, call), layout(size - 1, 8)),
            LessAligned => return (keep(own, call), layout(size, 4)),
            TwiceInARow => {
                keep(own, call);
                freed(1)
            }
            TwiceApart => freed(if size < OVERSIZED { 3 } else { 2 }),
            SiblingPool | PlainPool => sibling.take(call.free_in(misuse), own),
            OtherInterface => {
                keep(own, if call.is_global() { Call::Deallocate } else { Call::Dealloc })
            }
        };
        (pointer, own)
    }

    fn run(self, mut subject: Box<dyn Subject>) {
        let Self { misuse, form, size, call } = self;
        let own = layout(size, 8);
        let sibling: Box<dyn Subject> =
            if misuse == SiblingPool { form.recording(own) } else { Box::new(Pool::new()) };
        let mut stack = [0u64; 4];
        let mut live = Vec::new();
        let (pointer, given) =
            self.stage(&mut *subject, &*sibling, stack.as_mut_ptr().cast(), &mut live);
        // SAFETY: the blocks are live.
        live.iter().for_each(|(block, own, _)| unsafe { block.write_bytes(FILL, own.size()) });
        let before = subject.stats();

        // SAFETY: the table says that the allocator rejects this.
        assert_eq!(unsafe { subject.give(call, pointer, given) }, None, "{self:?}");

        let found = reports();
        let summary: Vec<_> = found.iter().map(|r| (Some(r.kind), r.address, r.given)).collect();
        let given = Some(given).filter(|_| call != Call::FreeBlock);
        assert_eq!(summary, [(self.expected(), pointer.addr(), given)], "{self:?}");
        match found[0].kind {
            MisuseKind::WrongLayout => assert_eq!(found[0].expected, Some(own), "{self:?}"),
            MisuseKind::WrongClass => assert!(found[0].expected.unwrap().size() >= size),
            _ => {}
        }
        let mut after: Stats = subject.stats();
        after.rejected_frees -= 1;
        assert_eq!((after, stack), (before, [0; 4]), "{self:?}");

        // A pool that had taken the pointer would now hand out memory that is in use.
        let fresh: Vec<_> = (0..if size < OVERSIZED { 4 } else { 0 })
            .map(|_| subject.take(call, own))
            .zip(1..)
            .collect();
        // SAFETY: every block is live, and goes back as it came.
        unsafe {
            let holds = |block, size, byte| slice::from_raw_parts(block, size) == vec![byte; size];
            fresh.iter().for_each(|&(block, byte)| block.write_bytes(byte, size));
            for (block, byte) in fresh {
                assert!(holds(block, size, byte), "{self:?}");
                subject.give(call.free(), block, own);
            }
            for (block, own, free) in live {
                assert!(holds(block, own.size(), FILL), "{self:?}");
                subject.give(free, block, own);
            }
            if matches!(misuse, SiblingPool | PlainPool) {
                sibling.give(call.free_in(misuse), pointer, own);
            }
        }
        drop(sibling);
        subject.trim();
        assert_eq!(subject.stats().live_blocks, 0, "{self:?}");
        drop(subject);
        assert_eq!(kinds(), [], "{self:?}");
    }
}

impl Call {
    /// The free that the other pool has.
    fn free_in(self, misuse: Misuse) -> Self {
        if misuse == PlainPool { Self::Deallocate } else { self.free() }
    }
}

fn cases(form: Form, size: usize) -> impl Iterator<Item = Case> {
    let all = move |call| MISUSES.map(|misuse| Case { misuse, form, size, call });
    form.calls(size).flat_map(all).filter(|case| case.expected().is_some())
}

#[test]
fn each_is_reported_and_changes_nothing() {
    for form in Form::all() {
        let outcome = child::run(&format!("{form:?}"), || {
            for case in SIZES.into_iter().flat_map(|size| cases(form, size)) {
                case.run(form.recording(layout(case.size, 8)));
            }
        });
        if let Some(outcome) = outcome {
            assert!(outcome.finished(), "{form:?}: {}\n{}", outcome.status, outcome.stderr);
        }
    }
}

#[test]
fn each_aborts_by_default_when_debugging_and_on_request_when_plain() {
    for (turn, form) in Form::all().enumerate() {
        for misuse in MISUSES {
            // A process for every size and call would take too long, so those take turns.
            let all = SIZES.into_iter().flat_map(|size| cases(form, size));
            let all: Vec<_> = all.filter(|case| case.misuse == misuse).collect();
            let Some(&case) = all.iter().cycle().nth(turn * 11 + misuse as usize) else { continue };
            let stderr = child::aborting(&format!("{case:?}"), || {
                let subject = form.make(layout(case.size, 8), DebugOptions::new());
                if form.mode == Mode::Plain {
                    subject.set_on_misuse(OnMisuse::Abort);
                }
                case.run(subject);
            });
            let wanted = format!("blockpool: {} at 0x", case.expected().unwrap());
            assert!(stderr.as_ref().is_none_or(|text| text.contains(&wanted)), "{stderr:?}");
        }
    }
}
