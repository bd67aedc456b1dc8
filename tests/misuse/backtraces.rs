//! Reports that show where a block was allocated and freed.

use std::hint::black_box;

use allocator_api2::alloc::Allocator;
use allocator_api2::vec::Vec;
use blockpool::DebugPool;

use crate::forms::{RECORDING, reports, sole};

#[inline(never)]
fn the_allocating_function(pool: &DebugPool) -> Vec<u8, &DebugPool> {
    let mut bytes = Vec::new_in(pool);
    bytes.extend_from_slice(&[0; 24]);
    black_box(bytes)
}

#[inline(never)]
fn the_freeing_function(bytes: Vec<u8, &DebugPool>) {
    drop(bytes);
    black_box(());
}

#[test]
fn a_report_names_both_functions_if_asked_to() {
    for enabled in [false, true] {
        let pool = DebugPool::with_options(Default::default(), RECORDING.backtraces(enabled));
        let mut bytes = the_allocating_function(&pool);
        let leak = sole(&pool.check_leaks().unwrap_err());
        assert_eq!((leak.allocated_at.is_some(), leak.freed_at.is_some()), (enabled, false));

        let block = std::ptr::NonNull::new(bytes.as_mut_ptr()).unwrap();
        the_freeing_function(bytes);
        // SAFETY: the pool rejects it.
        unsafe { pool.deallocate(block, leak.expected.unwrap()) };
        let text = sole(&reports()).to_string();
        let (allocated, freed) = text.split_once("freed at:").unwrap_or((&text, ""));
        assert_eq!(allocated.contains("the_allocating_function"), enabled, "{text}");
        assert_eq!(freed.contains("the_freeing_function"), enabled, "{text}");
    }
}
