//! Every pattern of use against every layout, to find the cases where an allocator is far slower.

mod blocks;
mod patterns;
mod timing;

use std::alloc::Layout;
use std::hint::black_box;

use crate::proc_self;
use patterns::{PATTERNS, Pattern};

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

/// A name gives the size, and after `@` an alignment above the usual 8.
const LAYOUTS: [(&str, usize, usize); 19] = [
    ("8B", 8, 8),
    ("24B", 24, 8),
    ("200B", 200, 8),
    ("3KB", 3000, 8),
    ("4KiB", 4 * KIB, 8),
    ("16KiB", 16 * KIB, 8),
    ("40KiB", 40 * KIB, 8),
    ("64KiB", 64 * KIB, 8),
    ("150KiB", 150 * KIB, 8),
    ("400KiB", 400 * KIB, 8),
    ("1MiB", MIB, 8),
    ("3MiB", 3 * MIB, 8),
    ("20MiB", 20 * MIB, 8),
    ("180MiB", 180 * MIB, 8),
    ("1GiB", 1024 * MIB, 8),
    ("64B@64B", 64, 64),
    ("4KiB@4KiB", 4 * KIB, 4 * KIB),
    ("128KiB@64KiB", 128 * KIB, 64 * KIB),
    ("2MiB@2MiB", 2 * MIB, 2 * MIB),
];

fn cells() -> impl Iterator<Item = (&'static Pattern, &'static str, Layout)> {
    LAYOUTS.into_iter().flat_map(|(name, size, align)| {
        let layout = Layout::from_size_align(size, align).unwrap();
        let suitable = PATTERNS.iter().filter(move |pattern| (pattern.suits)(layout));
        suitable.map(move |pattern| (pattern, name, layout))
    })
}

pub fn list() {
    cells().for_each(|(pattern, layout_name, _)| println!("{} {layout_name}", pattern.name));
}

/// Returns `None` if there is no such cell.
pub fn measure(pattern_name: &str, layout_name: &str) -> Option<()> {
    let (pattern, _, layout) =
        cells().find(|(pattern, name, _)| pattern.name == pattern_name && *name == layout_name)?;
    let timing = (pattern.run)(black_box(layout));
    println!("seconds {}\noperations {}", timing.elapsed.as_secs_f64(), timing.operations);
    println!("peak_rss {}", proc_self::peak_rss());
    Some(())
}
