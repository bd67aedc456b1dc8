//! The program on blockpool with sampled debugging at the default rate.

#[global_allocator]
static GLOBAL: blockpool::DebugAlloc =
    blockpool::DebugAlloc::with_options(blockpool::DebugOptions::new().sampled());

fn main() -> std::process::ExitCode {
    workloads::main()
}
