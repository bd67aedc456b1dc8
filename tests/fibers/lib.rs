//! A fiber that is resumed on a second thread must not use the first thread's allocator state.
//!
//! The compiler may keep a thread-local's address across the switch. So while the second thread
//! runs the fiber, the first one's thread-locals are overwritten: a stale pointer read from them
//! crashes, and a write to them is seen afterwards.

use std::ffi::{c_int, c_void};
use std::hint::black_box;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::{ptr, thread};

use corosensei::{Coroutine, Yielder};

#[cfg(not(feature = "debugging"))]
#[global_allocator]
static GLOBAL: blockpool::PoolAlloc = blockpool::PoolAlloc::new();

#[cfg(feature = "debugging")]
#[global_allocator]
static GLOBAL: blockpool::DebugAlloc = blockpool::DebugAlloc::with_options(
    blockpool::DebugOptions::new().sample_one_in(if cfg!(feature = "sampled") { 16 } else { 1 }),
);

const POISON: u8 = 0xa5;
const TURNS: usize = 500;

/// It yields the address of the block that it last used.
struct Fiber(Coroutine<(), usize, ()>);

// SAFETY: the fibers below keep nothing on their stacks but their own blocks.
unsafe impl Send for Fiber {}

impl Fiber {
    fn take_turns(&mut self) -> usize {
        (0..TURNS).fold(0, |_, _| self.0.resume(()).as_yield().unwrap())
    }
}

#[inline(always)]
fn use_a_box() -> usize {
    ptr::from_ref(&*black_box(Box::new([1u8; 48]))).addr()
}

fn boxes(yielder: &Yielder<(), usize>, (): ()) {
    loop {
        yielder.suspend(use_a_box());
    }
}

/// Sizes that are known only at run time, zeroing, growth, and a free after the switch.
fn vectors(yielder: &Yielder<(), usize>, (): ()) {
    for size in [24, 900, 20_000, 400_000].into_iter().cycle() {
        let mut vector = black_box(vec![0u8; black_box(size)]);
        yielder.suspend(vector.as_ptr().addr());
        vector.reserve_exact(size);
        yielder.suspend(black_box(&vector).as_ptr().addr());
    }
}

/// The calling thread's copy of all thread-locals of the program or library that this code is in.
fn own_thread_locals() -> *mut [u8] {
    thread_local!(static LANDMARK: u8 = const { 1 });

    unsafe extern "C" fn visit(
        info: *mut libc::dl_phdr_info,
        _: usize,
        found: *mut c_void,
    ) -> c_int {
        // SAFETY: the loader passes a valid description, and `found` is the variable below.
        let (info, found) = unsafe { (&*info, &mut *found.cast::<*mut [u8]>()) };
        // SAFETY: the description has that many headers.
        let headers = unsafe { std::slice::from_raw_parts(info.dlpi_phdr, info.dlpi_phnum.into()) };
        let segment = headers.iter().find(|header| header.p_type == libc::PT_TLS);
        let len = segment.map_or(0, |segment| segment.p_memsz as usize);
        let is_ours = found.addr().wrapping_sub(info.dlpi_tls_data.addr()) < len;
        if is_ours {
            *found = ptr::slice_from_raw_parts_mut(info.dlpi_tls_data.cast(), len);
        }
        is_ours.into()
    }

    let landmark = LANDMARK.with(|landmark| ptr::from_ref(black_box(landmark)).cast_mut());
    let mut found = ptr::slice_from_raw_parts_mut(landmark, 0);
    // SAFETY: `visit` expects this argument.
    assert_eq!(unsafe { libc::dl_iterate_phdr(Some(visit), (&raw mut found).cast()) }, 1);
    found
}

fn wait_for(flag: &AtomicBool) {
    while !flag.load(SeqCst) {
        // SAFETY: the call has no precondition. Unlike std's waits, it uses no thread-local.
        unsafe { libc::usleep(100) };
    }
}

/// Starts a fiber here, and hands it to `second` on another thread while this one is poisoned.
fn migrate(body: fn(&Yielder<(), usize>, ()), second: impl FnOnce(&mut Fiber) + Send) {
    let mut fiber = Fiber(Coroutine::new(body));
    fiber.take_turns();
    let locals = own_thread_locals();
    let mut saved = vec![POISON; locals.len()];
    let [poisoned, finished] = [const { AtomicBool::new(false) }; 2];
    thread::scope(|scope| {
        scope.spawn(|| {
            wait_for(&poisoned);
            second(&mut fiber);
            finished.store(true, SeqCst);
        });
        // SAFETY: both ranges are this long, and this thread uses no thread-local in between.
        unsafe {
            ptr::swap_nonoverlapping(locals.cast(), saved.as_mut_ptr(), saved.len());
            poisoned.store(true, SeqCst);
            wait_for(&finished);
            ptr::swap_nonoverlapping(locals.cast(), saved.as_mut_ptr(), saved.len());
        }
    });
    assert!(saved.iter().all(|&byte| byte == POISON), "the first thread's state was written to");
    fiber.take_turns();
}

/// Ends the process if a fiber uses the state of a thread that it has left.
#[unsafe(no_mangle)]
pub extern "C" fn move_fibers_between_threads() {
    let mut addresses = [0; 2];
    migrate(boxes, |fiber| {
        // A stall can let the cache be emptied between the two, but not every time.
        for _ in 0..10 {
            addresses = [use_a_box(), fiber.0.resume(()).as_yield().unwrap()];
            if addresses[0] == addresses[1] {
                break;
            }
        }
        fiber.take_turns();
    });
    // The debugging forms hold freed blocks back.
    if !cfg!(feature = "debugging") {
        assert_eq!(addresses[0], addresses[1], "it was not given the second thread's cached block");
    }
    migrate(vectors, |fiber| _ = fiber.take_turns());
    assert_eq!(GLOBAL.stats().rejected_frees, 0);
}
