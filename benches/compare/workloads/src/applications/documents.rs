//! Real documents parsed by real crates. Each program keeps its latest results, as a cache or a
//! compiler would, so that the heap has a working set and not just one document.

use std::collections::VecDeque;
use std::hint::black_box;

const JSON: &str = include_str!("../../inputs/cargo-metadata.json");
const RUST_SOURCE: &str = include_str!("../../inputs/serde_json-read.rs.txt");
const TOML: &str = include_str!("../../inputs/cargo-lock.toml");

/// Parses to a `Value`, and prints it again.
pub fn json() -> u64 {
    keeping_latest(32, 350, || {
        let document: serde_json::Value = serde_json::from_str(black_box(JSON)).unwrap();
        let printed = serde_json::to_string(&document).unwrap();
        (document, black_box(printed).len())
    })
}

/// Lexes and parses a file to a full syntax tree.
pub fn rust_source() -> u64 {
    keeping_latest(24, 80, || {
        let file = syn::parse_file(black_box(RUST_SOURCE)).unwrap();
        let items = file.items.len();
        (file, items)
    })
}

/// Parses to a `Table`, and prints it again.
pub fn toml() -> u64 {
    keeping_latest(256, 2700, || {
        let table: toml::Table = black_box(TOML).parse().unwrap();
        let printed = toml::to_string(&table).unwrap();
        (table, black_box(printed).len())
    })
}

fn keeping_latest<T>(kept: usize, repeats: usize, parse: impl Fn() -> (T, usize)) -> u64 {
    let mut latest = VecDeque::new();
    let mut checksum = 0;
    for _ in 0..repeats {
        if latest.len() == kept {
            latest.pop_front();
        }
        let (document, measure) = parse();
        latest.push_back(black_box(document));
        checksum += measure as u64;
    }
    checksum
}
