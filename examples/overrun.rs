//! A one-byte overrun, caught by `DebugAlloc`: `cargo run --example overrun`.
//!
//! The program prints a report and aborts. That is the point of it.

use std::hint::black_box;

#[global_allocator]
static GLOBAL: blockpool::DebugAlloc = blockpool::DebugAlloc::new();

/// Copies `text` as a C string, but leaves no room for the terminator.
fn c_string(text: &str) -> Vec<u8> {
    let mut copy = text.as_bytes().to_vec();
    // SAFETY: none. This is the bug, and `black_box` keeps the compiler from acting on it.
    unsafe { black_box(copy.as_mut_ptr()).add(text.len()).write(0) };
    copy
}

fn main() {
    let name = c_string("blockpool");

    if let Err(findings) = GLOBAL.check_fenceposts() {
        println!("A check on demand returns its findings:\n{findings}");
    }

    println!("Freeing the block reports it and aborts:");
    drop(name);
}
