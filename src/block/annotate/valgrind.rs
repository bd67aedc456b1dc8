//! Memcheck's client requests. The crates that wrap them need a C compiler.
//!
//! Each chunk of an owned pool is a Memcheck *mempool*: its blocks may share an address with the
//! chunk, and vanish with it. The heap's blocks are like `malloc`'s, so that they can be chunks.

use core::ptr::NonNull;

use super::Owner;

pub(super) const ACTIVE: bool =
    cfg!(all(feature = "valgrind", any(target_arch = "x86_64", target_arch = "aarch64")));

/// Request numbers, from `valgrind.h` and `memcheck.h`.
#[derive(Clone, Copy)]
enum Request {
    MallocLikeBlock = 0x1301,
    FreeLikeBlock = 0x1302,
    CreateMempool = 0x1303,
    DestroyMempool = 0x1304,
    MempoolAlloc = 0x1305,
    MempoolFree = 0x1306,
    ResizeInPlaceBlock = 0x130b,
    MakeMemNoAccess = 0x4d43_0000,
    MakeMemUndefined = 0x4d43_0001,
    MakeMemDefined = 0x4d43_0002,
}

#[inline(always)]
fn request(request: Request, start: NonNull<u8>, [second, third]: [usize; 2]) {
    if !ACTIVE {
        return;
    }
    let words = [request as usize, start.addr().get(), second, third, 0, 0];
    // SAFETY: the rotations add up to whole turns and the exchange is with itself, so only the
    // flags change. Valgrind recognises the sequence, reads `words` and answers in `rdx`.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        core::arch::asm!(
            "rol rdi, 3", "rol rdi, 13", "rol rdi, 61", "rol rdi, 51", "xchg rbx, rbx",
            in("rax") words.as_ptr(), inout("rdx") 0usize => _, options(nostack),
        );
    }
    // SAFETY: as above, with the answer in `x3`.
    #[cfg(target_arch = "aarch64")]
    unsafe {
        core::arch::asm!(
            "ror x12, x12, #3", "ror x12, x12, #13", "ror x12, x12, #51", "ror x12, x12, #61",
            "orr x10, x10, x10",
            in("x4") words.as_ptr(), inout("x3") 0usize => _, options(nostack),
        );
    }
    let _ = words;
}

#[inline(always)]
pub(super) fn create_pool(Owner(pool): Owner) {
    request(Request::CreateMempool, pool, [0; 2]);
}

#[inline(always)]
pub(super) fn destroy_pool(Owner(pool): Owner) {
    request(Request::DestroyMempool, pool, [0; 2]);
}

#[inline(always)]
pub(super) fn allocated(owner: Option<Owner>, start: NonNull<u8>, size: usize) {
    match owner {
        Some(Owner(pool)) => request(Request::MempoolAlloc, pool, [start.addr().get(), size]),
        None => request(Request::MallocLikeBlock, start, [size, 0]),
    }
}

#[inline(always)]
pub(super) fn resized(owner: Option<Owner>, start: NonNull<u8>, old_size: usize, new_size: usize) {
    if owner.is_none() {
        return request(Request::ResizeInPlaceBlock, start, [old_size, new_size]);
    }
    // The request that resizes a mempool's block sorts all its blocks, each time.
    freed(owner, start);
    allocated(owner, start, new_size);
    make_defined(start, old_size.min(new_size));
}

#[inline(always)]
pub(super) fn freed(owner: Option<Owner>, start: NonNull<u8>) {
    match owner {
        Some(Owner(pool)) => request(Request::MempoolFree, pool, [start.addr().get(), 0]),
        None => request(Request::FreeLikeBlock, start, [0; 2]),
    }
}

#[inline(always)]
pub(super) fn make_undefined(start: NonNull<u8>, len: usize) {
    request(Request::MakeMemUndefined, start, [len, 0]);
}

#[inline(always)]
pub(super) fn make_defined(start: NonNull<u8>, len: usize) {
    request(Request::MakeMemDefined, start, [len, 0]);
}

#[inline(always)]
pub(super) fn make_inaccessible(start: NonNull<u8>, len: usize) {
    request(Request::MakeMemNoAccess, start, [len, 0]);
}
