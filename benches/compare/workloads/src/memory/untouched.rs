//! Large zeroed buffers, of which the program uses only the start.

use std::hint::black_box;

use crate::proc_self;

const BUFFER_BYTES: usize = 1 << 20;
const WRITTEN_BYTES: usize = 100;

pub fn zeroed_buffers(count: usize) {
    let mut buffers: Vec<_> = (0..count).map(|_| vec![0u8; BUFFER_BYTES]).collect();
    for buffer in &mut buffers {
        black_box(buffer)[..WRITTEN_BYTES].fill(1);
    }
    println!("rss {}", proc_self::rss());
    black_box(buffers);
}
