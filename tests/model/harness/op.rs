//! Operations, decoded from bytes so that proptest and the fuzzer explore the same space.

use std::alloc::Layout;

use super::forms::Value;
use super::shadow::{Contents, Model, Via};

pub const OP_BYTES: usize = 8;
/// Keeps a sequence quick, whatever it asks for.
const BURST_BYTES: usize = 256 << 10;
const MOST_LIVE: usize = 4000;

/// `pick` chooses a live block, and `fit` one of the sizes that it may be given back with.
#[derive(Clone, Copy, Debug)]
pub enum Op {
    Allocate {
        layout: Layout,
        via: Via,
        contents: Contents,
        count: usize,
    },
    Resize {
        pick: usize,
        fit: u8,
        layout: Layout,
        contents: Contents,
    },
    Free {
        pick: usize,
        fit: u8,
        count: usize,
        step: usize,
    },
    Store {
        kind: Value,
        size: usize,
    },
    /// Resets an owned pool, and frees stale pointers before and after so many new requests.
    Reset {
        requests: usize,
    },
    Trim,
    /// Sets the process-wide heap's limit to what it holds and so much more, or removes it.
    Limit(Option<isize>),
}

impl Op {
    pub fn decode([kind, flags, scale, low, high, align, pick, fit]: [u8; OP_BYTES]) -> Self {
        let number = usize::from(u16::from_le_bytes([low, high]));
        let layout = decode_layout(scale, number, align);
        let via = if flags & 1 == 0 { Via::Allocator } else { Via::GlobalAlloc };
        let contents = if flags & 2 == 0 { Contents::Any } else { Contents::Zeroed };
        let (pick, many) = (usize::from(pick), 1 + 3 * usize::from(pick));
        match kind % 32 {
            9 if flags & 4 == 0 => Self::Store {
                kind: [Value::Aligned, Value::Text, Value::Words][pick % 3],
                size: layout.size().min(2 << 20),
            },
            20 if flags & 4 == 0 => Self::Reset { requests: pick % 32 },
            0..10 => Self::Allocate { layout, via, contents, count: 1 },
            10..12 => {
                let count = many.min(1 + BURST_BYTES / layout.pad_to_align().size().max(1));
                Self::Allocate { layout, via, contents, count }
            }
            12..21 => Self::Resize { pick, fit, layout, contents },
            21..28 => Self::Free { pick, fit, count: 1, step: 0 },
            28..31 => Self::Free { pick: number, fit, count: many, step: usize::from(flags % 8) },
            _ => match flags % 8 {
                0..4 => Self::Trim,
                4 => Self::Limit(None),
                5 => Self::Limit(Some(-(number as isize) << (scale % 6))),
                _ => Self::Limit(Some((number as isize) << (scale % 8))),
            },
        }
    }

    pub fn apply(self, model: &mut Model<'_>) {
        match self {
            Self::Allocate { layout, via, contents, count } => {
                for _ in 0..count.min(MOST_LIVE.saturating_sub(model.live())) {
                    if model.allocate(layout, via, contents).is_none() {
                        break;
                    }
                }
            }
            Self::Resize { pick, fit, layout, contents } => {
                if let Some(index) = pick.checked_rem(model.live()) {
                    model.resize(index, fit, layout, contents);
                }
            }
            Self::Free { pick, fit, count, step } => {
                for nth in 0..count.min(model.live()) {
                    model.free((pick + nth * step) % model.live(), fit);
                }
            }
            Self::Store { kind, size } => model.store(kind, size),
            Self::Reset { requests } => model.reset(requests),
            Self::Trim => drop(model.trim()),
            Self::Limit(room) => model.set_limit(room),
        }
        model.check();
    }
}

fn decode_layout(scale: u8, number: usize, align: u8) -> Layout {
    let align = 1 << if align < 224 { align % 5 } else { (align - 224) % 18 };
    let size = match scale % 64 {
        0..8 => number % 9,
        8..32 => number % 210,
        32..44 => number % 5000,
        // Around the edge of a class.
        44..56 => ((8 + number % 8) << (number / 8 % 11)) + number / 128 % 3 - 1,
        56..59 => number * 2,
        // Around a whole number of the heap's slices, on both sides of the largest class.
        59 => (4 + number % 64) * (32 << 10) + number / 64 % 3 - 1,
        60 => number * 24,
        61 => (1 << 20) + number % 3 - 1,
        62 if usize::BITS == 64 => isize::MAX as usize - (align - 1) - number % 100,
        63 if number.is_multiple_of(4) => number * 96,
        _ => 0,
    };
    Layout::from_size_align(size, align).unwrap()
}
