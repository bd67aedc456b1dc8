//! Runs one job on several new threads.

use std::thread;

/// Gives each input to a thread of its own, and adds up the results once all have exited.
pub fn sum_on_threads<T: Send>(
    inputs: impl IntoIterator<Item = T>,
    job: impl Fn(T) -> u64 + Sync,
) -> u64 {
    thread::scope(|scope| {
        let spawn = |input| scope.spawn(|| job(input));
        let threads: Vec<_> = inputs.into_iter().map(spawn).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).sum()
    })
}
