//! The program on blockpool with huge pages turned off.

#[global_allocator]
static GLOBAL: blockpool::PoolAlloc = blockpool::PoolAlloc::new();

fn main() -> std::process::ExitCode {
    GLOBAL.set_huge_pages(false);
    workloads::main()
}
