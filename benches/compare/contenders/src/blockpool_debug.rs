//! The program on blockpool with full debugging.

#[global_allocator]
static GLOBAL: blockpool::DebugAlloc = blockpool::DebugAlloc::new();

fn main() -> std::process::ExitCode {
    workloads::main()
}
