//! The same amount is live in one size after another, so freed memory must change class.

use std::hint::black_box;

use crate::proc_self;

const LIVE_BYTES: usize = 256 << 20;

/// The blocks link to each other, so that no table of pointers adds to the peak.
struct Link<const PAYLOAD: usize> {
    next: Option<Box<Self>>,
    _payload: [u8; PAYLOAD],
}

pub fn run() {
    fill_and_free::<56>();
    fill_and_free::<1000>();
    fill_and_free::<120>();
    fill_and_free::<20_000>();
    fill_and_free::<200>();
    fill_and_free::<100_000>();
    fill_and_free::<4088>();
    println!("peak_rss {}", proc_self::peak_rss());
}

fn fill_and_free<const PAYLOAD: usize>() {
    let mut head = None;
    for _ in 0..LIVE_BYTES / size_of::<Link<PAYLOAD>>() {
        head = Some(black_box(Box::new(Link { next: head, _payload: [1; PAYLOAD] })));
    }
    while let Some(link) = head {
        head = link.next;
    }
}
