//! A thread per request: each does a little work, hands back a result, and exits.

use std::thread;

use crate::block::{Block, consume_all};
use crate::random::Random;

const REQUESTS: usize = 3200;
const BLOCKS_PER_REQUEST: usize = 500;
const BLOCKS_PER_RESPONSE: usize = 20;

pub fn run(threads: usize) -> u64 {
    let mut checksum = 0;
    for first in (0..REQUESTS).step_by(threads) {
        let running: Vec<_> = (first..REQUESTS.min(first + threads))
            .map(|request| thread::spawn(move || serve(request)))
            .collect();
        for thread in running {
            let (scratch_checksum, response) = thread.join().unwrap();
            checksum += scratch_checksum + consume_all(response);
        }
    }
    checksum
}

fn serve(request: usize) -> (u64, Vec<Block>) {
    let mut random = Random::new(request);
    let mut scratch: Vec<_> =
        (0..BLOCKS_PER_REQUEST).map(|tag| Block::new(random.skewed(16, 2048), tag)).collect();
    let response = scratch.split_off(BLOCKS_PER_REQUEST - BLOCKS_PER_RESPONSE);
    (consume_all(scratch), response)
}
