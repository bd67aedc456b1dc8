//! Models of taking back a thread's cached blocks while it wakes, on the real stack. Run by `.ci/loom`.

#![cfg(blockpool_loom)]

#[allow(dead_code)]
#[path = "../src/heap/caches/stack.rs"]
mod stack;

/// What the stack needs of the crate.
mod memory {
    pub use std::sync::atomic;
}

mod block {
    use std::ptr::NonNull;

    #[derive(Clone, Copy, PartialEq, Debug)]
    #[repr(transparent)]
    pub struct Block(pub NonNull<u8>);

    impl Block {
        pub fn start(self) -> NonNull<u8> {
            self.0
        }
    }

    pub fn prefetch(_address: *const u8) {}

    pub fn unlikely() {}
}

use std::num::NonZeroUsize;
use std::ptr::{self, NonNull};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use block::Block;
use loom::cell::UnsafeCell;
use loom::sync::atomic::{AtomicPtr, fence};
use stack::Stack;

const CACHED: usize = 2;
/// The owner starts with the one block that is not cached.
const BLOCKS: usize = CACHED + 1;

struct Model {
    pointers: [AtomicPtr<Block>; 4],
    /// The stack's slots, and the one below them.
    slots: std::cell::UnsafeCell<[Option<Block>; BLOCKS + 2]>,
    /// Stand in for the blocks' bytes: loom fails if two holders' writes are not ordered.
    contents: [UnsafeCell<()>; BLOCKS],
}

// SAFETY: that the stack orders all uses of the cells is what is being tested.
unsafe impl Sync for Model {}
// SAFETY: the blocks are only numbers.
unsafe impl Send for Model {}

fn block(number: usize) -> Block {
    Block(NonNull::without_provenance(NonZeroUsize::MIN.saturating_add(number)))
}

impl Model {
    fn new() -> Arc<Self> {
        let model = Arc::new(Self {
            pointers: [stack::CLOSED, ptr::null_mut(), stack::CLOSED, ptr::null_mut()]
                .map(AtomicPtr::new),
            slots: [None; _].into(),
            contents: Default::default(),
        });
        // SAFETY: there is no other thread yet, and the slots have that room above the first.
        unsafe {
            let floor = NonNull::new(model.slots.get()).unwrap().cast::<Block>().add(1);
            model.stack().set(floor, 0, BLOCKS + 1);
            assert!((0..CACHED).all(|number| model.stack().push(block(number))));
        }
        model
    }

    fn stack(&self) -> Stack<'_> {
        let [bottom, top, floor, ceiling] = &self.pointers;
        Stack { bottom, top, floor, ceiling }
    }

    fn touch(&self, block: Block) -> usize {
        let number = block.0.addr().get() - 1;
        self.contents[number].with_mut(|_| number)
    }

    fn take_back(&self, fence: fn()) -> Vec<usize> {
        self.stack().close();
        fence();
        // SAFETY: the model's lock is held to its end, and the fence is what is being tested.
        unsafe { self.stack().take() }.iter().map(|&block| self.touch(block)).collect()
    }
}

#[derive(Clone, Copy)]
enum Step {
    Allocate,
    Free,
}

/// Every block must end up with exactly one of the owner, the taker and the stack.
fn race(steps: [Step; 3], taker_fence: fn()) {
    loom::model(move || {
        let model = Model::new();
        let shared = model.clone();
        let taker = loom::thread::spawn(move || shared.take_back(taker_fence));
        let mut held = vec![CACHED];
        for step in steps {
            // SAFETY: this thread is the owner, and frees only what it holds.
            unsafe {
                match step {
                    Step::Allocate => held.extend(model.stack().pop().map(|got| model.touch(got))),
                    Step::Free => {
                        held.pop_if(|&mut last| {
                            model.stack().push(block(model.touch(block(last))))
                        });
                    }
                }
            }
        }
        held.extend(taker.join().unwrap());
        held.extend(model.take_back(|| ()));
        held.sort();
        assert_eq!(held, Vec::from_iter(0..BLOCKS));
    });
}

#[test]
fn no_block_is_lost_or_shared_when_the_owner_wakes() {
    for choices in 0..8 {
        let step = |nth: u8| if choices >> nth & 1 == 0 { Step::Allocate } else { Step::Free };
        race([0, 1, 2].map(step), || fence(SeqCst));
    }
}

#[test]
#[should_panic]
fn the_model_finds_the_race_that_the_fence_prevents() {
    race([Step::Allocate; 3], || ());
}
