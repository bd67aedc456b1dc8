//! Runs the check in this program's own code, and then in the shared library that it is given.
//!
//! The two reach their thread-locals in different ways.

use std::ffi::CString;

#[path = "lib.rs"]
mod linked;

fn main() {
    linked::move_fibers_between_threads();

    let path = CString::new(std::env::args().nth(1).expect("the library's path")).unwrap();
    // SAFETY: the library is this package's, in which the symbol has this type.
    let loaded: Option<extern "C" fn()> = unsafe {
        let library = libc::dlopen(path.as_ptr(), libc::RTLD_NOW);
        assert!(!library.is_null(), "{path:?} does not load");
        std::mem::transmute(libc::dlsym(library, c"move_fibers_between_threads".as_ptr()))
    };
    loaded.unwrap()();
}
