//! Many threads only free the messages that one thread makes, and then sleep.

use std::hint::black_box;
use std::sync::Barrier;
use std::sync::mpsc::sync_channel;
use std::thread;

use crate::block::{Block, consume_all};
use crate::proc_self;
use crate::random::Random;

const MESSAGES_PER_THREAD: usize = 500;
const SMALLEST: usize = 2 << 10;
const LARGEST: usize = 48 << 10;

pub fn run(threads: usize) {
    let everyone = &Barrier::new(threads + 1);
    thread::scope(|scope| {
        let start_consumer = |_| {
            let (sender, messages) = sync_channel(1);
            scope.spawn(move || {
                black_box(consume_all(messages));
                everyone.wait();
                // Stay alive, cache and all, until the RSS has been read.
                everyone.wait();
            });
            sender
        };
        let consumers: Vec<_> = (0..threads).map(start_consumer).collect();
        let mut random = Random::new(12);
        for tag in 0..threads * MESSAGES_PER_THREAD {
            let message = Block::new(random.between(SMALLEST, LARGEST), tag);
            consumers[tag % threads].send(message).unwrap();
        }
        drop(consumers);
        everyone.wait();
        let rss = proc_self::rss();
        everyone.wait();
        println!("rss {rss}");
    });
}
