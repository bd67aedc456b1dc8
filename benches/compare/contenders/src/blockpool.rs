//! The program on blockpool with its default settings.

mod program;

#[global_allocator]
static GLOBAL: blockpool::PoolAlloc = blockpool::PoolAlloc::new();

fn main() -> std::process::ExitCode {
    program::main()
}
