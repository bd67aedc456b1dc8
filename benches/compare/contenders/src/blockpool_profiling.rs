//! The program on blockpool while it profiles at the default interval.

#[global_allocator]
static GLOBAL: blockpool::PoolAlloc = blockpool::PoolAlloc::new();

fn main() -> std::process::ExitCode {
    GLOBAL.start_profiling(blockpool::ProfileOptions::new());
    workloads::main()
}
