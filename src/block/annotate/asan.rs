//! AddressSanitizer's manual poisoning.

use core::ptr::NonNull;

pub(super) const ACTIVE: bool = cfg!(all(feature = "asan", target_os = "linux"));

type Hook = Option<unsafe extern "C" fn(*const u8, usize)>;

/// The sanitizer's entry points, each `None` if the program was built without it.
#[repr(C)]
struct Hooks {
    poison: Hook,
    unpoison: Hook,
    add_root: Hook,
    remove_root: Hook,
}

// Weak references keep the feature additive: a build without the sanitizer still links. Stable
// Rust can only express them in assembly.
#[cfg(all(feature = "asan", target_os = "linux"))]
core::arch::global_asm!(
    ".pushsection .data.rel.ro.blockpool_asan_hooks,\"aw\"",
    ".balign 8",
    ".weak blockpool_asan_hooks",
    ".hidden blockpool_asan_hooks",
    "blockpool_asan_hooks:",
    ".irp hook, __asan_poison_memory_region, __asan_unpoison_memory_region, \
     __lsan_register_root_region, __lsan_unregister_root_region",
    ".weak \\hook",
    ".dc.a \\hook",
    ".endr",
    ".popsection",
);

#[cfg(all(feature = "asan", target_os = "linux"))]
#[inline(never)]
fn hooks() -> &'static Hooks {
    // SAFETY: the assembly above defines the symbol with this layout, and nothing writes to it.
    unsafe extern "C" {
        safe static blockpool_asan_hooks: Hooks;
    }
    &blockpool_asan_hooks
}

#[cfg(not(all(feature = "asan", target_os = "linux")))]
#[inline(always)]
fn hooks() -> &'static Hooks {
    &Hooks { poison: None, unpoison: None, add_root: None, remove_root: None }
}

#[inline(always)]
fn call(hook: Hook, start: NonNull<u8>, len: usize) {
    if let Some(hook) = hook {
        // SAFETY: the hooks only update the sanitizer's own records of the range.
        unsafe { hook(start.as_ptr(), len) };
    }
}

#[inline(always)]
pub(super) fn poison(start: NonNull<u8>, len: usize) {
    call(hooks().poison, start, len);
}

#[inline(always)]
pub(super) fn unpoison(start: NonNull<u8>, len: usize) {
    call(hooks().unpoison, start, len);
}

/// Has the leak checker scan the range, which may hold the only pointer to a forwarded block.
#[inline(always)]
pub(super) fn add_root(start: NonNull<u8>, len: usize) {
    call(hooks().add_root, start, len);
}

#[inline(always)]
pub(super) fn remove_root(start: NonNull<u8>, len: usize) {
    call(hooks().remove_root, start, len);
}
