//! Every form of allocator behind one interface, and the reports that they make.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::RefCell;
use std::ptr::NonNull;

use allocator_api2::alloc::Allocator;
use blockpool::{
    DebugAlloc, DebugFixedPool, DebugOptions, DebugPool, DebugSyncPool, Findings, FixedOptions,
    FixedPool, Local, LockFree, Locked, MisuseKind, OnMisuse, Pool, PoolAlloc, PoolOptions, Report,
    Stats, SyncPool,
};

use crate::support::layout;

/// A size that every owned pool sends to its fallback.
pub const OVERSIZED: usize = (1 << 20) + 1;
pub const FIXED_BLOCKS: usize = 16;

thread_local! {
    static REPORTS: RefCell<Vec<Report>> = const { RefCell::new(Vec::new()) };
}

/// The policy that keeps reports for `reports` and `kinds`.
pub const RECORD: OnMisuse =
    OnMisuse::Call(|report| REPORTS.with_borrow_mut(|all| all.push(*report)));
pub const RECORDING: DebugOptions = DebugOptions::new().on_misuse(RECORD);

/// Takes this thread's reports.
pub fn reports() -> Vec<Report> {
    REPORTS.take()
}

pub fn kinds() -> Vec<MisuseKind> {
    reports().iter().map(|report| report.kind).collect()
}

#[track_caller]
pub fn sole(reports: &[Report]) -> Report {
    assert_eq!(reports.len(), 1, "{reports:?}");
    reports[0]
}

/// A way to give up a block.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Call {
    Dealloc,
    Realloc,
    Deallocate,
    Grow,
    GrowZeroed,
    Shrink,
    FreeBlock,
}

impl Call {
    pub fn is_global(self) -> bool {
        matches!(self, Self::Dealloc | Self::Realloc)
    }

    /// The plain free of the same interface.
    pub fn free(self) -> Self {
        if self.is_global() { Self::Dealloc } else { Self::Deallocate }
    }
}

pub trait Subject: Allocator {
    fn stats(&self) -> Stats;
    fn owns(&self, ptr: *const u8) -> bool;
    fn set_on_misuse(&self, action: OnMisuse);
    fn check_fenceposts(&self) -> Result<(), Findings>;
    fn check_free_space(&self) -> Result<(), Findings>;
    fn trim(&mut self);

    fn check_leaks(&self) -> Result<(), Findings> {
        unimplemented!()
    }

    fn global(&self) -> &dyn GlobalAlloc {
        unimplemented!()
    }

    unsafe fn free_block(&self, _ptr: *mut u8) -> Result<(), MisuseKind> {
        unimplemented!()
    }
}

macro_rules! subject {
    ($($type:ty),+: $extras:tt) => { $(subject!(@impl $type, $extras);)+ };
    (@impl $type:ty, [$($extra:ident),*]) => {
        impl Subject for $type {
            fn stats(&self) -> Stats {
                <$type>::stats(self)
            }
            fn owns(&self, ptr: *const u8) -> bool {
                <$type>::owns(self, ptr)
            }
            fn set_on_misuse(&self, action: OnMisuse) {
                <$type>::set_on_misuse(self, action);
            }
            fn check_fenceposts(&self) -> Result<(), Findings> {
                <$type>::check_fenceposts(self)
            }
            fn check_free_space(&self) -> Result<(), Findings> {
                <$type>::check_free_space(self)
            }
            fn trim(&mut self) {
                <$type>::trim(self);
            }
            $(subject!(@$extra $type);)*
        }
    };
    (@debugging $type:ty) => {
        fn check_leaks(&self) -> Result<(), Findings> {
            <$type>::check_leaks(self)
        }
    };
    (@global $type:ty) => {
        fn global(&self) -> &dyn GlobalAlloc {
            self
        }
    };
    (@fixed $type:ty) => {
        unsafe fn free_block(&self, ptr: *mut u8) -> Result<(), MisuseKind> {
            // SAFETY: passed on to the caller.
            unsafe { <$type>::free_block(self, ptr) }
        }
    };
}

subject!(Pool: []);
subject!(PoolAlloc, SyncPool: [global]);
subject!(FixedPool<Local>, FixedPool<Locked>, FixedPool<LockFree>: [fixed]);
subject!(DebugPool: [debugging]);
subject!(DebugAlloc, DebugSyncPool: [debugging, global]);
subject!(DebugFixedPool<Local>, DebugFixedPool<Locked>, DebugFixedPool<LockFree>: [debugging, fixed]);

impl dyn Subject {
    /// Allocates through the interface that `call` belongs to.
    pub fn take(&self, call: Call, layout: Layout) -> *mut u8 {
        let block = if call.is_global() {
            assert_ne!(layout.size(), 0);
            // SAFETY: the size is not zero.
            unsafe { self.global().alloc(layout) }
        } else {
            self.allocate(layout).unwrap().cast().as_ptr()
        };
        assert!(!block.is_null() && block.addr().is_multiple_of(layout.align()));
        block
    }

    /// Makes the call, and returns the block that it leaves, if any.
    ///
    /// # Safety
    /// The block is live and has this layout, or the allocator is sure to reject it.
    pub unsafe fn give(&self, call: Call, ptr: *mut u8, old: Layout) -> Option<(*mut u8, Layout)> {
        let size = if call == Call::Shrink { old.size().div_ceil(2) } else { old.size() + 1 };
        let new = layout(size, old.align());
        let block = || NonNull::new(ptr).unwrap();
        // SAFETY: passed on to the caller.
        let resized = unsafe {
            match call {
                Call::Realloc => NonNull::new(self.global().realloc(ptr, old, size)),
                Call::Grow => self.grow(block(), old, new).ok().map(NonNull::cast),
                Call::GrowZeroed => self.grow_zeroed(block(), old, new).ok().map(NonNull::cast),
                Call::Shrink => self.shrink(block(), old, new).ok().map(NonNull::cast),
                Call::Dealloc => {
                    self.global().dealloc(ptr, old);
                    None
                }
                Call::Deallocate => {
                    self.deallocate(block(), old);
                    None
                }
                Call::FreeBlock => {
                    let refusal = self.free_block(ptr).err();
                    let reported = REPORTS.with_borrow(|all| all.last().map(|last| last.kind));
                    assert!(refusal.is_none() || refusal == reported);
                    None
                }
            }
        };
        resized.map(|block| (block.as_ptr(), new))
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Family {
    Heap,
    Local,
    Sync,
    FixedLocal,
    FixedLocked,
    FixedLockFree,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mode {
    Plain,
    /// A debugging form that samples so rarely that it should act like the plain one.
    Unsampled,
    Debugging,
}

#[derive(Clone, Copy, Debug)]
pub struct Form {
    pub family: Family,
    pub mode: Mode,
}

impl Form {
    pub fn all() -> impl Iterator<Item = Self> {
        use Family::*;
        let modes = |family| {
            [Mode::Plain, Mode::Unsampled, Mode::Debugging].map(|mode| Self { family, mode })
        };
        [Heap, Local, Sync, FixedLocal, FixedLocked, FixedLockFree]
            .into_iter()
            .flat_map(modes)
            .filter(|form| !(form.is_fixed() && form.mode == Mode::Unsampled))
    }

    pub fn of(mode: Mode) -> impl Iterator<Item = Self> {
        Self::all().filter(move |form| form.mode == mode)
    }

    pub fn is_fixed(self) -> bool {
        !matches!(self.family, Family::Heap | Family::Local | Family::Sync)
    }

    pub fn is_global(self) -> bool {
        matches!(self.family, Family::Heap | Family::Sync)
    }

    /// The calls that can give up a block of this size.
    pub fn calls(self, size: usize) -> impl Iterator<Item = Call> {
        use Call::*;
        let calls = [Deallocate, Grow, GrowZeroed, Shrink, Dealloc, Realloc, FreeBlock];
        calls.into_iter().filter(move |call| match call {
            Dealloc | Realloc => self.is_global(),
            FreeBlock => self.is_fixed() && size < OVERSIZED,
            _ => true,
        })
    }

    /// An allocator for blocks of this layout, which records its reports.
    pub fn recording(self, block: Layout) -> Box<dyn Subject> {
        let subject = self.make(block, DebugOptions::new());
        subject.set_on_misuse(RECORD);
        subject
    }

    pub fn make(self, block: Layout, mut debug: DebugOptions) -> Box<dyn Subject> {
        let block = if block.size() < OVERSIZED { block } else { layout(64, 8) };
        let (fixed, options) = (FixedOptions::new(block, FIXED_BLOCKS), PoolOptions::new());
        if self.mode == Mode::Unsampled {
            debug = debug.sample_one_in(u32::MAX);
        }
        macro_rules! fixed {
            ($policy:ty) => {
                match self.mode {
                    Mode::Plain => Box::new(FixedPool::<$policy>::with_options(fixed).unwrap()),
                    _ => Box::new(DebugFixedPool::<$policy>::with_options(fixed, debug).unwrap()),
                }
            };
        }
        match (self.family, self.mode) {
            (Family::Heap, Mode::Plain) => Box::new(PoolAlloc::new()),
            (Family::Heap, _) => Box::new(DebugAlloc::with_options(debug)),
            (Family::Local, Mode::Plain) => Box::new(Pool::new()),
            (Family::Local, _) => Box::new(DebugPool::with_options(options, debug)),
            (Family::Sync, Mode::Plain) => Box::new(SyncPool::new()),
            (Family::Sync, _) => Box::new(DebugSyncPool::with_options(options, debug)),
            (Family::FixedLocal, _) => fixed!(Local),
            (Family::FixedLocked, _) => fixed!(Locked),
            (Family::FixedLockFree, _) => fixed!(LockFree),
        }
    }
}
