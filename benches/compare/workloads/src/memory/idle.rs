//! What an allocator costs a program that hardly uses it.

use std::hint::black_box;
use std::sync::Barrier;
use std::thread;

use crate::block::a_few_blocks;
use crate::proc_self;

pub fn trivial_program() {
    let blocks = a_few_blocks();
    let (rss, address_space) = (proc_self::rss(), proc_self::address_space());
    println!("rss {rss}\naddress_space {address_space}");
    black_box(blocks);
}

pub fn idle_threads(count: usize) {
    let everyone = Barrier::new(count + 1);
    thread::scope(|scope| {
        for _ in 0..count {
            scope.spawn(|| {
                let blocks = a_few_blocks();
                everyone.wait();
                everyone.wait();
                black_box(blocks);
            });
        }
        everyone.wait();
        let rss = proc_self::rss();
        everyone.wait();
        println!("rss {rss}");
    });
}
