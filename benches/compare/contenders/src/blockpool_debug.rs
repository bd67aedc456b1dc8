//! The program on blockpool with full debugging.

mod program;

#[global_allocator]
static GLOBAL: blockpool::DebugAlloc = blockpool::DebugAlloc::new();

fn main() -> std::process::ExitCode {
    program::main()
}
