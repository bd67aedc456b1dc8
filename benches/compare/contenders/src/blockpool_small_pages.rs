//! The program on blockpool with huge pages turned off.

mod program;

#[global_allocator]
static GLOBAL: blockpool::PoolAlloc = blockpool::PoolAlloc::new();

fn main() -> std::process::ExitCode {
    GLOBAL.set_huge_pages(false);
    program::main()
}
