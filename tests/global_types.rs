//! What a program may lean on, whichever of the crate's types is its global allocator.
//!
//! Each case is a process of its own, which has that type from its first allocation.

mod support;

use std::alloc::{self, GlobalAlloc, Layout, System};
use std::ffi::{CStr, c_char};
use std::hint::black_box;
use std::mem::MaybeUninit;
use std::panic;
use std::sync::OnceLock;

use blockpool::backing::Buffer;
use blockpool::{DebugAlloc, DebugOptions, DebugSyncPool, PoolAlloc, SyncPool};
use support::child::isolated_case;
use support::layout;

static mut MEMORY: [MaybeUninit<u8>; 64 << 20] = [MaybeUninit::uninit(); _];

static PLAIN: PoolAlloc = PoolAlloc::new();
static DEBUG: DebugAlloc = DebugAlloc::new();
/// Often enough that each test gets blocks of both kinds.
static SAMPLED: DebugAlloc = DebugAlloc::with_options(DebugOptions::new().sample_one_in(3));
static OVER_SYSTEM: SyncPool = SyncPool::new();
#[expect(clippy::deref_addrof, reason = "a plain reference to a `static mut` is denied")]
// SAFETY: nothing else refers to the memory.
static OVER_BUFFER: SyncPool<Buffer> =
    SyncPool::new_in(Buffer::new(unsafe { &mut *&raw mut MEMORY }));
static DEBUG_POOL: DebugSyncPool = DebugSyncPool::new();

type Named = (&'static str, &'static (dyn GlobalAlloc + Sync));

static TYPES: [Named; 6] = [
    ("PoolAlloc", &PLAIN),
    ("DebugAlloc", &DEBUG),
    ("sampled DebugAlloc", &SAMPLED),
    ("SyncPool", &OVER_SYSTEM),
    ("SyncPool over a Buffer", &OVER_BUFFER),
    ("DebugSyncPool", &DEBUG_POOL),
];

/// The type that this process's case is named after. std would allocate to read the variable.
fn chosen() -> Named {
    unsafe extern "C" {
        fn getenv(name: *const c_char) -> *const c_char;
    }
    static CHOSEN: OnceLock<Named> = OnceLock::new();
    *CHOSEN.get_or_init(|| {
        // SAFETY: the result is null or a C string, and nothing here changes the environment.
        let case = unsafe {
            let value = getenv(c"BLOCKPOOL_TEST_CASE".as_ptr());
            if value.is_null() { c"" } else { CStr::from_ptr(value) }
        };
        let named = TYPES.into_iter().find(|(name, _)| name.as_bytes() == case.to_bytes());
        named.unwrap_or(("System", &System))
    })
}

struct Chosen;

#[global_allocator]
static GLOBAL: Chosen = Chosen;

// SAFETY: every call goes, unchanged, to one and the same allocator.
unsafe impl GlobalAlloc for Chosen {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promise.
        unsafe { chosen().1.alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promise.
        unsafe { chosen().1.alloc_zeroed(layout) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller's promise.
        unsafe { chosen().1.realloc(block, layout, size) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller's promise.
        unsafe { chosen().1.dealloc(block, layout) }
    }
}

/// Each type is a test of its own, so that one's failure does not hide another's.
macro_rules! on_each_type {
    ($test:ident) => {
        on_each_type!($test: plain 0, debug 1, sampled 2, over_system 3, over_buffer 4, debug_pool 5);
    };
    ($test:ident: $($name:ident $index:literal),*) => {
        mod $test {
            $(#[test]
            fn $name() {
                super::on_type(super::TYPES[$index].0, super::$test);
            })*
        }
    };
}

fn on_type(name: &str, body: fn()) {
    isolated_case(name, || {
        assert_eq!(chosen().0, name);
        body();
    });
}

/// std asks for its exception as 56 bytes aligned to 8, and LLVM's unwinder stores to it as if it
/// were aligned to 16. GCC's does not, so with glibc only `.ci/unwinder` makes this a real test.
fn panics_are_caught() {
    let usual_hook = panic::take_hook();
    panic::set_hook(Box::new(|_| ()));
    let mut kept = Vec::new();
    for round in 0..64_usize {
        let payload = panic::catch_unwind(|| panic::panic_any(round)).unwrap_err();
        // This takes the exception's block, so that the next one is somewhere else.
        kept.push((black_box(Box::new([0_u64; 7])), payload));
    }
    panic::set_hook(usual_hook);
    for (round, (_, payload)) in kept.iter().enumerate() {
        assert_eq!(payload.downcast_ref(), Some(&round));
    }
}
on_each_type!(panics_are_caught);

fn blocks_above_24_bytes_are_aligned_to_16() {
    let larger =
        (10..20).flat_map(|shift| [8, 24, 1 << (shift - 1)].map(|more| (1 << shift) + more));
    for size in (25..=1024).chain(larger) {
        for align in [1, 8] {
            let wanted = layout(size, align);
            // Several are live at once, since every other block of a misaligned class is aligned.
            let blocks = [(); 3].map(|()| made_in_every_way(wanted));
            for &(way, block) in blocks.as_flattened() {
                assert!(!block.is_null() && block.addr() % 16 == 0, "{way}, {wanted:?}: {block:?}");
                // SAFETY: the block is live, and has this layout.
                unsafe { alloc::dealloc(block, wanted) };
            }
        }
    }
}
on_each_type!(blocks_above_24_bytes_are_aligned_to_16);

fn made_in_every_way(wanted: Layout) -> [(&'static str, *mut u8); 6] {
    assert!(wanted.size() > 1);
    let resized_from = |size| {
        let first = layout(size, wanted.align());
        // SAFETY: no size is zero, and the block is live and has the first layout.
        unsafe {
            let block = black_box(alloc::alloc(first));
            assert!(!block.is_null());
            alloc::realloc(block, first, wanted.size())
        }
    };
    // SAFETY: the size is not zero.
    let (plain, zeroed) = unsafe { (alloc::alloc(wanted), alloc::alloc_zeroed(wanted)) };
    // The compiler must not answer from what it assumes about allocations.
    black_box([
        ("alloc", plain),
        ("alloc_zeroed", zeroed),
        ("realloc from 24 bytes", resized_from(24)),
        ("realloc from a byte less", resized_from(wanted.size() - 1)),
        ("realloc from a word more", resized_from(wanted.size() + 8)),
        ("realloc from twice as much", resized_from(2 * wanted.size())),
    ])
}
