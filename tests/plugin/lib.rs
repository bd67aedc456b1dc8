//! A shared library with a heap of its own, for the tests to load and unload.

#[global_allocator]
static GLOBAL: blockpool::PoolAlloc = blockpool::PoolAlloc::new();

/// Whether the library's background thread is running.
#[unsafe(no_mangle)]
pub extern "C" fn start_background_release() -> bool {
    GLOBAL.start_background_release().is_ok()
}

/// Allocates `count` blocks, and returns how many of them were pooled.
#[unsafe(no_mangle)]
pub extern "C" fn pooled_blocks(count: usize) -> usize {
    let blocks: Vec<_> = (0..count).map(|n| Box::new(n as u8)).collect();
    blocks.iter().filter(|block| GLOBAL.owns(&raw const ***block)).count()
}
