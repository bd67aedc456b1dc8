//! A program without std, whose whole heap is a `SyncPool` in 64 KiB, the pool itself included.
//!
//! It runs on a Unix host, and uses the C library only to start, print and abort. Its panic handler
//! would clash with std's, so it stops building if the crate ever links that.
//!
//! ```sh
//! cargo run --manifest-path tests/no_std/Cargo.toml
//! ```

#![no_std]
#![no_main]

extern crate alloc;

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::alloc::{GlobalAlloc, Layout};
use core::ffi::{c_char, c_int};
use core::fmt::{self, Write};
use core::mem::MaybeUninit;

use blockpool::backing::{Buffer, System};
use blockpool::{
    Exhausted, FixedOptions, FixedPool, Local, LockFree, Locked, MisuseKind, PoolError,
    PoolOptions, SyncPool, Threading, TypedPool,
};

const HEAP_BYTES: usize = (64 << 10) - size_of::<SyncPool<Buffer>>();

static mut MEMORY: [MaybeUninit<u8>; HEAP_BYTES] = [MaybeUninit::uninit(); HEAP_BYTES];

#[global_allocator]
#[expect(clippy::deref_addrof, reason = "a plain reference to a `static mut` is denied")]
// SAFETY: nothing else uses `MEMORY`.
static HEAP: SyncPool<Buffer> = SyncPool::new_in(Buffer::new(unsafe { &mut *&raw mut MEMORY }));

const BLOCK: Layout = Layout::new::<[u64; 4]>();

#[unsafe(no_mangle)]
extern "C" fn main(_argc: c_int, _argv: *const *const c_char) -> c_int {
    for test in [
        collections_of_mixed_sizes_churn,
        the_heap_fills_with_one_size_after_another,
        a_fixed_pool_uses_a_buffer_or_an_allocator::<Local>,
        a_fixed_pool_uses_a_buffer_or_an_allocator::<Locked>,
        a_fixed_pool_uses_a_buffer_or_an_allocator::<LockFree>,
        a_classed_pool_uses_an_allocator,
        a_reset_frees_forwarded_blocks,
        a_typed_pool_is_a_static,
    ] {
        test();
        let stats = HEAP.stats();
        assert_eq!((stats.live_blocks, stats.rejected_frees, stats.chunks), (0, 0, 1));
    }
    assert_eq!(FixedPool::new_in(BLOCK, 1, System).err(), Some(PoolError::OutOfMemory));
    writeln!(Stderr, "no_std: ok, with a buffer of {HEAP_BYTES} bytes").map_or(1, |()| 0)
}

/// About 20 KiB is live at a time, and several megabytes pass through.
fn collections_of_mixed_sizes_churn() {
    let text = |n: usize| format!("{n:0width$}", width = n * 37 % 300);
    let mut recent = BTreeMap::<usize, String>::new();
    for n in 0..20_000 {
        recent.insert(n, text(n));
        if recent.len() > 100 {
            let (oldest, kept) = recent.pop_first().unwrap();
            assert!(HEAP.owns(kept.as_ptr()) && kept == text(oldest));
        }
    }
}

fn the_heap_fills_with_one_size_after_another() {
    for size in [16, 1024, 48, 4096, 200, 16 << 10] {
        let layout = Layout::from_size_align(size, 8).unwrap();
        let (mut newest, mut bytes) = (core::ptr::null_mut::<u8>(), 0);
        // SAFETY: each block holds a pointer to the one before, and is freed once.
        unsafe {
            while let block = HEAP.alloc(layout)
                && !block.is_null()
            {
                block.cast::<*mut u8>().write(newest);
                (newest, bytes) = (block, bytes + size);
            }
            while !newest.is_null() {
                let older = newest.cast::<*mut u8>().read();
                HEAP.dealloc(newest, layout);
                newest = older;
            }
        }
        assert!(bytes >= 32 << 10, "only {bytes} bytes in blocks of {size}");
    }
    assert!(Vec::<u8>::new().try_reserve(64 << 10).is_err());
}

fn a_fixed_pool_uses_a_buffer_or_an_allocator<P: Threading>() {
    let mut memory = [MaybeUninit::uninit(); 512];
    let options = FixedOptions::new(BLOCK, 2);
    let pool = FixedPool::<P, _>::with_options_in(options, Buffer::new(&mut memory)).unwrap();
    let blocks = [(); 2].map(|()| pool.allocate_block().unwrap());
    assert_eq!(pool.allocate_block(), Err(Exhausted));
    // SAFETY: the first pointer is of a shape that is always rejected, and the second is live.
    unsafe {
        assert_eq!(pool.free_block(blocks[0].as_ptr().add(1)), Err(MisuseKind::OffBoundary));
        pool.free_block(blocks[0].as_ptr()).unwrap();
    }
    assert_eq!(pool.allocate_block(), Ok(blocks[0]));

    let pool =
        FixedPool::<P, _>::with_options_in(options.growth_factor(2).unwrap(), &HEAP).unwrap();
    assert!((0..100).all(|_| HEAP.owns(pool.allocate_block().unwrap().as_ptr())));
}

fn a_classed_pool_uses_an_allocator() {
    let options = PoolOptions::new().first_chunk(2048).limit(8192);
    let pool = Box::new(SyncPool::with_options_in(options, &HEAP));
    // SAFETY: the size is not zero.
    let block = unsafe { pool.alloc(BLOCK) };
    assert!(pool.owns(block) && HEAP.owns(block));
    assert!(pool.owns(pool.alloc_str("stored").as_ptr()));
}

/// Without std the record of them is in the backing too, which `main` finds empty afterwards.
fn a_reset_frees_forwarded_blocks() {
    let mut pool =
        Box::new(SyncPool::with_options_in(PoolOptions::new().largest_chunk(1024), &HEAP));
    for _ in 0..100 {
        // SAFETY: the size is not zero.
        let blocks = [(); 20].map(|()| unsafe { pool.alloc(Layout::new::<[u8; 600]>()) });
        assert!(blocks.iter().all(|&block| HEAP.owns(block) && !pool.owns(block)));
        pool.reset();
    }
}

fn a_typed_pool_is_a_static() {
    static mut BYTES: [u8; 256] = [0; 256];
    #[expect(clippy::deref_addrof, reason = "a plain reference to a `static mut` is denied")]
    static NAMES: TypedPool<String, Locked, Buffer> = TypedPool::lazy_in(
        FixedOptions::of::<String>(1),
        // SAFETY: nothing else uses `BYTES`.
        Buffer::from_static(unsafe { &mut *&raw mut BYTES }),
    );
    let first = NAMES.alloc("one".into());
    assert_eq!(NAMES.try_alloc(first.repeat(2)).unwrap_err(), "oneone");
}

#[link(name = "c")]
unsafe extern "C" {
    fn write(descriptor: c_int, bytes: *const u8, len: usize) -> isize;
    safe fn abort() -> !;
}

struct Stderr;

impl Write for Stderr {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        // SAFETY: the pointer and length are a string's.
        if unsafe { write(2, text.as_ptr(), text.len()) } < 0 { Err(fmt::Error) } else { Ok(()) }
    }
}

#[panic_handler]
fn panic(info: &core::panic::PanicInfo<'_>) -> ! {
    let _ = writeln!(Stderr, "{info}");
    abort()
}

// The host's prebuilt `core` and `alloc` refer to these two, though nothing here unwinds.
#[unsafe(no_mangle)]
extern "C" fn rust_eh_personality() {}

#[unsafe(no_mangle)]
extern "C" fn _Unwind_Resume() -> ! {
    abort()
}
