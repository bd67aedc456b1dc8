//! A snapshot with names for its addresses, which every format starts from.

use core::fmt;
use core::ops::Range;
use std::format;
use std::string::String;
use std::vec::Vec;

use super::mappings::{self, Mapping};
use super::origin::{self, Origin};
use crate::profile::counts::{Counts, Measure};
use crate::profile::hash::QuickMap;
use crate::profile::snapshot::Snapshot;
use crate::sample::unwind::{self, Symbol};

/// One function on a stack. Those that were inlined share an address with their caller.
pub(super) struct Frame {
    /// An address inside the call instruction, or zero for the unknown stack's only frame.
    pub(super) address: usize,
    pub(super) symbol: Symbol,
    /// The function, or failing that the file and offset of the code. It is one line of text.
    pub(super) name: String,
    origin: Origin,
}

impl fmt::Display for Frame {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)?;
        match (&self.symbol.file, self.symbol.line) {
            (Some(file), Some(line)) => write!(f, " ({}:{line})", printable(path_end(file))),
            _ => Ok(()),
        }
    }
}

/// The last three parts of a path, such as `regex-1.0.0/src/lib.rs`.
fn path_end(path: &str) -> &str {
    path.rmatch_indices(['/', '\\']).nth(2).map_or(path, |(at, _)| &path[at + 1..])
}

/// Replaces what a terminal would obey, and what XML forbids.
fn printable(text: &str) -> String {
    text.replace(|c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}'), "\u{fffd}")
}

/// The index of the unknown stack's only frame.
const UNKNOWN: usize = 0;

pub(super) struct Named<'a> {
    pub(super) snapshot: &'a Snapshot,
    pub(super) measure: Measure,
    pub(super) mappings: Vec<Mapping>,
    /// Those whose file is no longer the one that was loaded.
    replaced: Vec<Mapping>,
    /// Those of one address are together, innermost first.
    pub(super) frames: Vec<Frame>,
    /// Indices into `frames`, innermost first. No stack is empty, and no two are the same.
    pub(super) stacks: Vec<(Vec<usize>, Counts)>,
}

impl<'a> Named<'a> {
    pub(super) fn new(snapshot: &'a Snapshot, measure: Measure, has_names: bool) -> Self {
        let own_sources = has_names.then(own_sources).flatten();
        let mappings = unwind::inspect_code(mappings::of_this_process);
        // A newer file would give the names of other code.
        let is_replaced = |mapping: &&Mapping| has_names && mapping.is_replaced();
        let replaced = Vec::from_iter(mappings.iter().filter(is_replaced).cloned());
        let (frames, stacks) = Default::default();
        let mut named = Self { snapshot, measure, mappings, replaced, frames, stacks };
        let unknown = Symbol { function: Some("[unknown stack]".into()), ..Symbol::default() };
        named.add_frames(0, std::vec![unknown], None);

        // In order of address, so that each library's debug information is read once.
        let mut frames_at = QuickMap::default();
        snapshot.addresses.iter().for_each(|&address| _ = frames_at.insert(address, 0..0));
        let mut addresses = Vec::from_iter(frames_at.keys().copied());
        addresses.sort_unstable();
        for address in addresses {
            let call = address - 1;
            let is_named =
                has_names && !named.replaced.iter().any(|file| file.addresses.contains(&call));
            let symbols = if is_named { unwind::resolve(address) } else { Vec::new() };
            let frames = named.add_frames(call, symbols, own_sources.as_deref());
            frames_at.insert(address, frames);
        }

        // The parsed debug information can be larger than the heap that it explains.
        if has_names {
            unwind::inspect_code(backtrace::clear_symbol_cache);
        }

        let (mut all, mut sums) = (Vec::new(), QuickMap::<_, Counts>::default());
        sums.reserve(snapshot.stacks.len());
        for (addresses, counts) in snapshot.stacks() {
            all.clear();
            addresses.iter().for_each(|at| all.extend(frames_at[at].clone()));
            let shown = origin::shown(&all, |frame| named.frames[frame].origin);
            let stack = if shown.is_empty() { std::vec![UNKNOWN] } else { shown };
            let sum = sums.entry(stack).or_default();
            *sum = *sum + counts;
        }
        named.stacks.extend(sums.into_iter().filter(|(_, counts)| !counts.is_empty()));
        named
    }

    fn add_frames(
        &mut self,
        address: usize,
        mut symbols: Vec<Symbol>,
        own_sources: Option<&str>,
    ) -> Range<usize> {
        if symbols.is_empty() {
            symbols.push(Symbol::default());
        }
        let added = self.frames.len()..self.frames.len() + symbols.len();
        for symbol in symbols {
            let name = symbol.function.clone().unwrap_or_else(|| match self.mapping_at(address) {
                Some(mapping) => self.mappings[mapping].describe(address),
                None => format!("{address:#x}"),
            });
            let origin = Origin::of(&symbol, own_sources);
            self.frames.push(Frame { address, symbol, name: printable(&name), origin });
        }
        added
    }

    pub(super) fn mapping_at(&self, address: usize) -> Option<usize> {
        self.mappings.iter().position(|mapping| mapping.addresses.contains(&address))
    }

    /// What a reader must know to trust the figures.
    pub(super) fn caveat(&self) -> Option<String> {
        let dropped = self.snapshot.dropped_samples;
        let dropped = (dropped > 0).then(|| {
            format!("The profiler's memory limit kept {dropped} samples out of the live figures.")
        });
        let has_frames =
            |file: &&Mapping| self.frames.iter().any(|at| file.addresses.contains(&at.address));
        let replaced = self.replaced.iter().filter(has_frames).map(|mapping| {
            format!("{} has changed on disk, so its code has no names.", printable(&mapping.file))
        });
        dropped.into_iter().chain(replaced).reduce(|all, next| all + " " + &next)
    }
}

/// This crate's `src` folder, as the debug information spells it.
fn own_sources() -> Option<String> {
    let inside_this_function = (own_sources as *const ()).addr() + 1;
    let file = unwind::resolve(inside_this_function).pop()?.file?.replace('\\', "/");
    file.strip_suffix("profile/output/named.rs").map(String::from)
}
