//! The program on blockpool with the profiler compiled in but stopped.

#[global_allocator]
static GLOBAL: blockpool::PoolAlloc = blockpool::PoolAlloc::new();

fn main() -> std::process::ExitCode {
    // One that has run costs more than one that never started, since it still follows frees.
    GLOBAL.start_profiling(blockpool::ProfileOptions::new());
    GLOBAL.stop_profiling();
    workloads::main()
}
