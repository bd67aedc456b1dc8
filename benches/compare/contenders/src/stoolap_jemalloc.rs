//! The program on stoolap-jemalloc.

#[global_allocator]
static GLOBAL: stoolap_jemalloc::Jemalloc = stoolap_jemalloc::Jemalloc::new();

fn main() -> std::process::ExitCode {
    workloads::main()
}
