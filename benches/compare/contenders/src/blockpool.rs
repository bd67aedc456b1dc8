//! The program on blockpool with its default settings.

#[global_allocator]
static GLOBAL: blockpool::PoolAlloc = blockpool::PoolAlloc::new();

fn main() -> std::process::ExitCode {
    workloads::main()
}
