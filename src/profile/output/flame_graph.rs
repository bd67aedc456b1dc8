//! An SVG flame graph, drawn by inferno.

use std::collections::BTreeMap;
use std::string::String;
use std::vec::Vec;
use std::{format, io};

use inferno::flamegraph::color::{BasicPalette, Palette};
use inferno::flamegraph::{self, Options};

use super::named::Named;
use super::table::size;

/// inferno takes a graph of nothing for an error.
const EMPTY: &str = r#"<svg xmlns="http://www.w3.org/2000/svg" width="400" height="40">
<text x="10" y="25" font-family="monospace">The profile has no bytes to draw.</text>
</svg>
"#;

pub(super) fn draw(named: &Named) -> io::Result<Vec<u8>> {
    let mut by_names = BTreeMap::<String, i64>::new();
    for (stack, counts) in &named.stacks {
        let names: Vec<_> =
            stack.iter().rev().map(|&frame| as_one_frame(&named.frames[frame].name)).collect();
        *by_names.entry(names.join(";")).or_default() += counts.get(named.measure).bytes;
    }
    by_names.retain(|_, bytes| *bytes > 0);
    let lines: Vec<_> = by_names.iter().map(|(names, bytes)| format!("{names} {bytes}")).collect();
    if lines.is_empty() {
        return Ok(EMPTY.into());
    }
    let mut options = Options::default();
    let total = size(by_names.values().copied().map(i128::from).sum());
    options.title = format!("Heap profile: {total} {}", named.measure.label());
    options.subtitle = named.caveat();
    options.count_name = "bytes".into();
    options.colors = Palette::Basic(BasicPalette::Mem);
    options.deterministic = true;
    let mut svg = Vec::new();
    flamegraph::from_lines(&mut options, lines.iter().map(String::as_str), &mut svg)?;
    Ok(svg)
}

/// In inferno's input a semicolon ends a frame, `# ` starts a comment, and a number after a space
/// can be a count. Characters that look the same mean none of that.
fn as_one_frame(name: &str) -> String {
    const GREEK_QUESTION_MARK: &str = "\u{37e}";
    const NO_BREAK_SPACE: &str = "\u{a0}";
    let name = name.replace(';', GREEK_QUESTION_MARK);
    let is_ambiguous = name.starts_with('#') || name.ends_with(|c: char| c.is_ascii_digit());
    if is_ambiguous { name.replace(' ', NO_BREAK_SPACE) } else { name }
}
