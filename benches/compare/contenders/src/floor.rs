//! The program on an allocator that does almost nothing: the practical floor for time.

mod unchecked_lists;

#[global_allocator]
static GLOBAL: unchecked_lists::UncheckedLists = unchecked_lists::UncheckedLists;

fn main() -> std::process::ExitCode {
    workloads::main()
}
