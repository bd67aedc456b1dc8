//! Every allocator form, behind one interface.

use std::alloc::{GlobalAlloc, Layout};
use std::mem::MaybeUninit;
use std::ptr::NonNull;
use std::sync::{Mutex, PoisonError};

use allocator_api2::alloc::Allocator;
use blockpool::backing::{Backing, Buffer};
use blockpool::{
    DebugAlloc, DebugFixedPool, DebugOptions, DebugPool, DebugSyncPool, Findings, FixedOptions,
    FixedPool, Local, LockFree, Locked, OnMisuse, Pool, PoolAlloc, PoolOptions, Stats, SyncPool,
    Threading,
};

use super::shadow::Model;
use crate::support::spy::Spy;

pub trait Heap {
    fn allocator(&self) -> &dyn Allocator;
    fn global(&self) -> Option<&dyn GlobalAlloc>;
    fn stats(&self) -> Stats;
    fn owns(&self, ptr: *const u8) -> bool;
    fn trim(&mut self) -> usize;
    fn audit(&self) -> Result<(), &'static str>;
    fn check_patterns(&self) -> Result<(), Findings>;

    /// False if the allocator has no `reset`.
    fn try_reset(&mut self) -> bool {
        false
    }

    /// Stores a value of about this size, and returns its memory and its layout. The outer `None` is
    /// for an allocator that has no such methods.
    fn try_store(&self, _kind: Value, _size: usize) -> Option<(Option<NonNull<[u8]>>, Layout)> {
        None
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Value {
    Aligned,
    Text,
    Words,
}

#[derive(Clone, Copy)]
#[repr(align(512))]
struct Aligned(#[expect(dead_code, reason = "it only takes room")] [u8; 1024]);

fn memory_of<T: ?Sized>(value: &mut T) -> NonNull<[u8]> {
    let len = size_of_val(value);
    NonNull::slice_from_raw_parts(NonNull::from(value).cast(), len)
}

macro_rules! owned_method {
    (reset) => {
        fn try_reset(&mut self) -> bool {
            self.reset();
            true
        }
    };
    (store) => {
        fn try_store(&self, kind: Value, size: usize) -> Option<(Option<NonNull<[u8]>>, Layout)> {
            Some(match kind {
                Value::Aligned => (
                    self.try_alloc_value(Aligned([1; _])).ok().map(memory_of),
                    Layout::new::<Aligned>(),
                ),
                // The model overwrites the text with noise, and never sees it as a `str` again.
                Value::Text => {
                    (self.try_alloc_str(&"x".repeat(size)).ok().map(memory_of), block(size, 1))
                }
                Value::Words => (
                    self.try_alloc_slice(&vec![1u32; size / 4]).ok().map(memory_of),
                    block(size / 4 * 4, 4),
                ),
            })
        }
    };
}

macro_rules! heap {
    ([$($generics:tt)*] $type:ty, |$heap:ident| $global:expr, $audit:expr $(, $method:ident)*) => {
        #[allow(unused_variables)]
        impl<$($generics)*> Heap for $type {
            $(owned_method!($method);)*
            fn allocator(&self) -> &dyn Allocator {
                self
            }
            fn global(&self) -> Option<&dyn GlobalAlloc> {
                let $heap = self;
                $global
            }
            fn stats(&self) -> Stats {
                <$type>::stats(self)
            }
            fn owns(&self, ptr: *const u8) -> bool {
                <$type>::owns(self, ptr)
            }
            fn trim(&mut self) -> usize {
                <$type>::trim(self)
            }
            fn audit(&self) -> Result<(), &'static str> {
                let $heap = self;
                $audit
            }
            fn check_patterns(&self) -> Result<(), Findings> {
                self.check_fenceposts().and_then(|()| self.check_free_space())
            }
        }
    };
}

heap!([] PoolAlloc, |heap| Some(heap), audit_process_heap());
heap!([] DebugAlloc, |heap| Some(heap), audit_process_heap());
heap!([B: Backing] Pool<B>, |heap| None, Pool::audit(heap), reset, store);
heap!([B: Backing] SyncPool<B>, |heap| Some(heap), SyncPool::audit(heap), reset, store);
heap!([B: Backing] DebugPool<B>, |heap| None, Ok(()), reset, store);
heap!([B: Backing] DebugSyncPool<B>, |heap| Some(heap), Ok(()), reset, store);
heap!([P: Threading, B: Backing] FixedPool<P, B>, |heap| None, Ok(()), reset);
heap!([P: Threading, B: Backing] DebugFixedPool<P, B>, |heap| None, Ok(()), reset);

static PROCESS_HEAP: Mutex<()> = Mutex::new(());

fn audit_process_heap() -> Result<(), &'static str> {
    // SAFETY: the heap is used only inside `Form::run`, under the lock. A run ends with a trim, so
    // its thread has nothing to give back when it exits.
    unsafe { PoolAlloc::audit(&PoolAlloc::new()) }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Family {
    ProcessWide,
    Classed,
    Fixed,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Checks {
    Plain,
    Full,
    Sampled,
}

/// What makes a request fail though the backing would grant it.
#[derive(Clone, Copy, PartialEq)]
pub enum Bound {
    None,
    Limit(usize),
    Buffer,
    Count,
}

type Build = for<'a> fn(&'a Spy, &'a mut [MaybeUninit<u8>]) -> Box<dyn Heap + 'a>;

pub struct Form {
    pub name: &'static str,
    pub family: Family,
    pub checks: Checks,
    pub bound: Bound,
    build: Build,
}

impl Form {
    /// The unit of a size-classed form's large blocks, which its options or its buffer decide.
    pub fn slice(&self) -> usize {
        match (self.family, self.bound) {
            (Family::ProcessWide, _) => 32 << 10,
            (_, Bound::Limit(TIGHT)) => 256,
            _ if self.name.ends_with("tiny buffer") => 256,
            (_, Bound::Buffer) => 512,
            _ if self.name.ends_with("small chunks") => 512,
            _ if self.name.ends_with("small start") => 1024,
            _ => 4096,
        }
    }

    /// Runs `test` on a new allocator, then frees what is left and checks that nothing leaked.
    pub fn run(&self, test: impl FnOnce(&mut Model<'_>)) {
        let _alone = (self.family == Family::ProcessWide)
            .then(|| PROCESS_HEAP.lock().unwrap_or_else(PoisonError::into_inner));
        if self.family == Family::ProcessWide {
            // A run that failed may have left one.
            PoolAlloc::new().set_limit(None);
        }
        let spy = Spy::default();
        let mut memory = vec![MaybeUninit::new(0xa5); BUFFER_BYTES + 1];
        // Off by one, so that the pool has to align it.
        let mut model = Model::new(self, (self.build)(&spy, &mut memory[1..]), &spy);
        test(&mut model);
        model.finish();
    }
}

const BUFFER_BYTES: usize = 64 << 10;
const FIXED_BLOCK: Layout = block(200, 8);
/// Too small for a link, and not aligned for one.
const ODD_BLOCK: Layout = block(3, 1);
/// Its size is not a multiple of its alignment.
const PADDED_BLOCK: Layout = block(100, 64);

const fn block(size: usize, align: usize) -> Layout {
    let Ok(layout) = Layout::from_size_align(size, align) else { unreachable!() };
    layout
}

/// Counted, so that a false alarm fails one case and does not abort the whole run.
const FULL: DebugOptions = DebugOptions::new().on_misuse(OnMisuse::Count);
const BRIEF: DebugOptions = FULL.quarantine(512).fencepost(b"odd").splat(b"seven b");
const BARE: DebugOptions = FULL.quarantine(0).fencepost(b"").splat(b"");
const SAMPLED: DebugOptions = BRIEF.sample_one_in(3);

const USUAL: PoolOptions = PoolOptions::new();
const SMALL_CHUNKS: PoolOptions = USUAL.first_chunk(1).largest_chunk(10_000);
const TIGHT: usize = 20_000;
const ROOMY: usize = 1 << 20;

fn growing(block: Layout, count: usize, factor: usize) -> FixedOptions {
    FixedOptions::new(block, count).growth_factor(factor).unwrap()
}

fn fixed<'a, P: Threading + 'a>(
    options: FixedOptions,
    backing: impl Backing + 'a,
) -> Box<dyn Heap + 'a> {
    Box::new(FixedPool::<P, _>::with_options_in(options, backing).unwrap())
}

fn debug_fixed<'a, P: Threading + 'a>(
    options: FixedOptions,
    debug: DebugOptions,
    spy: &'a Spy,
) -> Box<dyn Heap + 'a> {
    Box::new(DebugFixedPool::<P, _>::with_options_in(options, debug, spy).unwrap())
}

macro_rules! forms {
    ($($name:literal: $family:ident, $checks:ident, $bound:expr, $build:expr;)*) => {
        &[$(Form {
            name: $name,
            family: Family::$family,
            checks: Checks::$checks,
            bound: $bound,
            build: $build,
        }),*]
    };
}

pub static FORMS: &[Form] = forms! {
    "PoolAlloc": ProcessWide, Plain, Bound::None, |_, _| Box::new(PoolAlloc::new());
    "DebugAlloc": ProcessWide, Full, Bound::None, |_, _| Box::new(DebugAlloc::with_options(FULL));
    "DebugAlloc, sampled": ProcessWide, Sampled, Bound::None,
        |_, _| Box::new(DebugAlloc::with_options(SAMPLED));

    "Pool": Classed, Plain, Bound::None, |spy, _| Box::new(Pool::new_in(spy));
    "SyncPool": Classed, Plain, Bound::None, |spy, _| Box::new(SyncPool::new_in(spy));
    "SyncPool, small chunks": Classed, Plain, Bound::None,
        |spy, _| Box::new(SyncPool::with_options_in(SMALL_CHUNKS, spy));
    "Pool, small start": Classed, Plain, Bound::None,
        |spy, _| Box::new(Pool::with_options_in(USUAL.first_chunk(4096), spy));
    "Pool, tight limit": Classed, Plain, Bound::Limit(TIGHT),
        |spy, _| Box::new(Pool::with_options_in(USUAL.limit(TIGHT), spy));
    "SyncPool, roomy limit": Classed, Plain, Bound::Limit(ROOMY),
        |spy, _| Box::new(SyncPool::with_options_in(USUAL.limit(ROOMY), spy));
    "SyncPool, buffer": Classed, Plain, Bound::Buffer,
        |_, memory| Box::new(SyncPool::new_in(Buffer::new(memory)));
    "Pool, tiny buffer": Classed, Plain, Bound::Buffer,
        |_, memory| Box::new(Pool::new_in(Buffer::new(&mut memory[..3000])));
    "DebugPool": Classed, Full, Bound::None,
        |spy, _| Box::new(DebugPool::with_options_in(USUAL, BRIEF, spy));
    "DebugSyncPool, no patterns": Classed, Full, Bound::None,
        |spy, _| Box::new(DebugSyncPool::with_options_in(USUAL, BARE, spy));
    "DebugSyncPool, sampled": Classed, Sampled, Bound::None,
        |spy, _| Box::new(DebugSyncPool::with_options_in(USUAL, SAMPLED, spy));
    "DebugSyncPool, tight limit": Classed, Full, Bound::Limit(TIGHT),
        |spy, _| Box::new(DebugSyncPool::with_options_in(USUAL.limit(TIGHT), FULL, spy));
    "DebugPool, sampled, buffer": Classed, Sampled, Bound::Buffer,
        |_, memory| Box::new(DebugPool::with_options_in(USUAL, SAMPLED, Buffer::new(memory)));

    "FixedPool<Local>": Fixed, Plain, Bound::None,
        |spy, _| fixed::<Local>(growing(FIXED_BLOCK, 1, 2), spy);
    "FixedPool<Locked>": Fixed, Plain, Bound::None,
        |spy, _| fixed::<Locked>(growing(PADDED_BLOCK, 3, 3), spy);
    "FixedPool<LockFree>": Fixed, Plain, Bound::None,
        |spy, _| fixed::<LockFree>(growing(FIXED_BLOCK, 3, 2), spy);
    "FixedPool<Local>, odd blocks": Fixed, Plain, Bound::Count,
        |spy, _| fixed::<Local>(FixedOptions::new(ODD_BLOCK, 9), spy);
    "FixedPool<LockFree>, buffer": Fixed, Plain, Bound::Buffer,
        |_, memory| fixed::<LockFree>(FixedOptions::new(PADDED_BLOCK, 20), Buffer::new(memory));
    "DebugFixedPool<Local>": Fixed, Full, Bound::None,
        |spy, _| debug_fixed::<Local>(growing(FIXED_BLOCK, 2, 2), FULL, spy);
    "DebugFixedPool<Locked>": Fixed, Full, Bound::Count,
        |spy, _| debug_fixed::<Locked>(FixedOptions::new(PADDED_BLOCK, 20), FULL, spy);
    "DebugFixedPool<LockFree>": Fixed, Full, Bound::None,
        |spy, _| debug_fixed::<LockFree>(growing(FIXED_BLOCK, 2, 4), BRIEF, spy);
};
