//! blockpool with its test hooks on, to count how often it takes each kind of lock.

#[global_allocator]
static GLOBAL: blockpool::PoolAlloc = blockpool::PoolAlloc::new();

fn main() -> std::process::ExitCode {
    workloads::lock_traffic::main(|| {
        let counts = blockpool::__testing::lock_counts();
        [
            ("process_wide", counts.process_wide),
            ("page_heaps", counts.page_heaps),
            ("central_lists", counts.central_lists),
        ]
    })
}
