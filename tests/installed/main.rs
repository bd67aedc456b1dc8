//! Ordinary Rust, and std's own runtime, with `PoolAlloc` as the global allocator.

#[path = "../support/mod.rs"]
mod support;

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;

use blockpool::PoolAlloc;
use support::Random;
use support::child::isolated;

#[global_allocator]
static GLOBAL: PoolAlloc = PoolAlloc::new();

static BEFORE_MAIN: Mutex<Vec<String>> = Mutex::new(Vec::new());

// SAFETY: the loader calls each pointer in these sections as a C function.
#[cfg_attr(target_os = "linux", unsafe(link_section = ".init_array"))]
#[cfg_attr(target_vendor = "apple", unsafe(link_section = "__DATA,__mod_init_func"))]
#[cfg_attr(windows, unsafe(link_section = ".CRT$XCU"))]
#[used]
static CONSTRUCTOR: extern "C" fn() = {
    extern "C" fn construct() {
        *BEFORE_MAIN.lock().unwrap() = (0..5000).map(|n| n.to_string()).collect();
    }
    construct
};

#[test]
fn blocks_from_before_main_are_pooled_and_any_thread_frees_them() {
    let numbers = std::mem::take(&mut *BEFORE_MAIN.lock().unwrap());
    assert!(numbers.iter().map(|text| text.parse()).eq((0..5000).map(Ok)));
    assert!(numbers.iter().all(|text| GLOBAL.owns(text.as_ptr())));
    drop(numbers);
    assert_eq!(GLOBAL.stats().rejected_frees, 0);
}

/// Three collections that say the same thing, and grow by different paths.
#[derive(Default)]
struct Document {
    words: Vec<Arc<str>>,
    index: BTreeMap<usize, String>,
    text: Vec<u8>,
}

impl Document {
    fn extend(&mut self, random: &mut Random) {
        for _ in 0..random.below(100) {
            let most = if random.below(200) == 0 { 60_000 } else { 12 };
            let word = random.below(1 << 20).to_string().repeat(1 + random.below(most));
            self.text.extend(word.as_bytes());
            self.words.push(word.as_str().into());
            self.index.insert(self.index.len(), word);
        }
    }

    fn verify(&self) {
        assert!(self.words.iter().map(|word| &**word).eq(self.index.values()));
        assert!(self.words.concat().as_bytes() == self.text);
    }
}

#[test]
fn threads_pass_growing_collections_around() {
    isolated(|| {
        let run = |seed: u64| {
            let shelf = Arc::new(Mutex::new(HashMap::<usize, Document>::new()));
            let (sender, receiver) = mpsc::sync_channel::<Document>(8);
            let shredder = thread::spawn(|| receiver.into_iter().for_each(|old| old.verify()));
            let spawn = |n| {
                let (shelf, sender) = (shelf.clone(), sender.clone());
                thread::spawn(move || {
                    let mut random = Random::new(seed * 100 + n);
                    for _ in 0..150 {
                        let taken = shelf.lock().unwrap().remove(&random.below(16));
                        let mut document = taken.unwrap_or_default();
                        document.extend(&mut random);
                        if random.below(16) == 0 {
                            document.text.shrink_to_fit();
                            GLOBAL.trim();
                        }
                        let old = shelf.lock().unwrap().insert(random.below(16), document);
                        old.into_iter().for_each(|old| sender.send(old).unwrap());
                    }
                })
            };
            let writers: Vec<_> = (0..8).map(spawn).collect();
            writers.into_iter().for_each(|writer| writer.join().unwrap());
            drop(sender);
            shredder.join().unwrap();
            shelf.lock().unwrap().values().for_each(Document::verify);
        };
        let before = GLOBAL.stats();
        (0..4).for_each(run);
        let after = GLOBAL.stats();
        // The test harness's main thread may still have been settling in.
        assert!(after.live_blocks.abs_diff(before.live_blocks) < 20, "{before}\n{after}");
        assert_eq!(after.large_blocks, before.large_blocks);
        assert_eq!((after.forwarded_bytes, after.rejected_frees), (before.forwarded_bytes, 0));
    });
}

#[test]
fn threads_allocate_while_they_unwind_and_in_their_destructors() {
    static FAREWELLS: AtomicUsize = AtomicUsize::new(0);

    /// The first one's destructor brings the second into being.
    struct Farewell(RefCell<Vec<String>>);
    impl Drop for Farewell {
        fn drop(&mut self) {
            let text = self.0.get_mut().join(" ");
            FAREWELLS.fetch_add(GLOBAL.owns(text.as_ptr()).into(), Relaxed);
            let _ = SECOND.try_with(|second| second.0.borrow_mut().push(text));
        }
    }
    thread_local! {
        static FIRST: Farewell = const { Farewell(RefCell::new(Vec::new())) };
        static SECOND: Farewell = const { Farewell(RefCell::new(Vec::new())) };
    }

    isolated(|| {
        let before = GLOBAL.stats().live_blocks;
        for _ in 0..50 {
            let threads = [(); 4].map(|()| {
                thread::spawn(|| {
                    FIRST.with(|first| first.0.borrow_mut().resize(100, "farewell".to_owned()));
                    std::panic::resume_unwind(Box::new("unwinding".to_owned()));
                })
            });
            threads.into_iter().for_each(|thread| assert!(thread.join().is_err()));
        }
        assert_eq!(FAREWELLS.load(Relaxed), 400);
        let after = GLOBAL.stats();
        assert!(after.live_blocks.abs_diff(before) < 20 && after.rejected_frees == 0, "{after}");
    });
}
