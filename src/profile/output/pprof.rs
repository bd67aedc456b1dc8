//! pprof's format. The messages are the parts of its `profile.proto` that a heap profile needs.

use core::hash::Hash;
use std::string::String;
use std::time::SystemTime;
use std::vec::Vec;

use prost::Message;

use super::named::{Frame, Named};
use crate::profile::counts::Measure;
use crate::profile::hash::QuickMap;

/// Every `i64` that stands for text is an index into `strings`, and every id starts from 1.
#[derive(Message)]
struct Profile {
    #[prost(message, repeated, tag = "1")]
    sample_types: Vec<ValueType>,
    #[prost(message, repeated, tag = "2")]
    samples: Vec<Sample>,
    #[prost(message, repeated, tag = "3")]
    mappings: Vec<Mapping>,
    #[prost(message, repeated, tag = "4")]
    locations: Vec<Location>,
    #[prost(message, repeated, tag = "5")]
    functions: Vec<Function>,
    #[prost(string, repeated, tag = "6")]
    strings: Vec<String>,
    #[prost(int64, tag = "7")]
    drop_frames: i64,
    #[prost(int64, tag = "9")]
    time_nanos: i64,
    #[prost(message, optional, tag = "11")]
    period_type: Option<ValueType>,
    #[prost(int64, tag = "12")]
    period: i64,
    #[prost(int64, repeated, tag = "13")]
    comments: Vec<i64>,
    #[prost(int64, tag = "14")]
    default_sample_type: i64,
}

#[derive(Message)]
struct ValueType {
    #[prost(int64, tag = "1")]
    name: i64,
    #[prost(int64, tag = "2")]
    unit: i64,
}

#[derive(Message)]
struct Sample {
    #[prost(uint64, repeated, tag = "1")]
    location_ids: Vec<u64>,
    #[prost(int64, repeated, tag = "2")]
    values: Vec<i64>,
}

#[derive(Message)]
struct Mapping {
    #[prost(uint64, tag = "1")]
    id: u64,
    #[prost(uint64, tag = "2")]
    memory_start: u64,
    #[prost(uint64, tag = "3")]
    memory_limit: u64,
    #[prost(uint64, tag = "4")]
    file_offset: u64,
    #[prost(int64, tag = "5")]
    file: i64,
    #[prost(int64, tag = "6")]
    build_id: i64,
    #[prost(bool, tag = "7")]
    has_functions: bool,
    #[prost(bool, tag = "8")]
    has_filenames: bool,
    #[prost(bool, tag = "9")]
    has_line_numbers: bool,
    #[prost(bool, tag = "10")]
    has_inline_frames: bool,
}

#[derive(Message)]
struct Location {
    #[prost(uint64, tag = "1")]
    id: u64,
    #[prost(uint64, tag = "2")]
    mapping_id: u64,
    #[prost(uint64, tag = "3")]
    address: u64,
    #[prost(message, repeated, tag = "4")]
    lines: Vec<Line>,
}

#[derive(Message)]
struct Line {
    #[prost(uint64, tag = "1")]
    function_id: u64,
    #[prost(int64, tag = "2")]
    line: i64,
}

/// It has no system name, or pprof would take the name for C++ and cut out all that is in `<>`.
#[derive(Message)]
struct Function {
    #[prost(uint64, tag = "1")]
    id: u64,
    #[prost(int64, tag = "2")]
    name: i64,
    #[prost(int64, tag = "4")]
    file: i64,
}

/// The first four are those of Go's heap profiles, which other tools know.
const SAMPLE_TYPES: [(Measure, &str, &str); 3] = [
    (Measure::Allocated, "alloc_objects", "alloc_space"),
    (Measure::Live, "inuse_objects", "inuse_space"),
    (Measure::AtPeak, "peak_objects", "peak_space"),
];

/// Once pprof has named a stack, it cuts off the outermost function that matches this and all that
/// it calls. So none of these may be one that runs much of the program's code, as `collect` does.
const ALLOCATING_FUNCTIONS: &str = concat!(
    r"<?blockpool::(adapt|route|heap|debug)::.*|(__rustc::)?__rust_(alloc|alloc_zeroed|realloc)",
    r"|<?alloc::(alloc|raw_vec)::.*|alloc::vec::from_elem.*|<(T|str) as alloc::.*|<str>::repeat",
    r"|core::fmt::(write|Write::write_fmt)",
    r"|<?(alloc|std::collections|std::sync|hashbrown)::.*::(new|pin|from|clone|to_vec|to_owned",
    r"|repeat|format|resize|extend_from_slice|entry|send|(push|insert|reserve|with_capacity)\w*)",
    // The pprof that comes with Go names a function without its module.
    r"|(alloc|alloc_zeroed|realloc|allocate_outlined|reallocate_slow|finish_grow|grow_one",
    r"|do_reserve_and_handle|reserve_rehash|format_inner)(<.*)?",
);

/// Numbers distinct values from zero.
struct Numbering<T> {
    numbers: QuickMap<T, usize>,
    values: Vec<T>,
}

impl<T: Copy + Eq + Hash> Numbering<T> {
    fn new() -> Self {
        Self { numbers: QuickMap::default(), values: Vec::new() }
    }

    fn index(&mut self, value: T) -> i64 {
        *self.numbers.entry(value).or_insert_with(|| {
            self.values.push(value);
            self.values.len() - 1
        }) as i64
    }

    fn id(&mut self, value: T) -> u64 {
        self.index(value) as u64 + 1
    }
}

pub(super) fn encode(named: &Named) -> Vec<u8> {
    let caveat = named.caveat();
    let build_ids = Vec::from_iter(named.mappings.iter().map(|mapping| mapping.build_id()));
    let (mut strings, mut functions, mut locations) =
        (Numbering::new(), Numbering::new(), Numbering::new());
    strings.index("");
    let mut profile = Profile::default();

    for (measure, blocks, bytes) in SAMPLE_TYPES {
        for (name, unit) in [(blocks, "count"), (bytes, "bytes")] {
            let (name, unit) = (strings.index(name), strings.index(unit));
            profile.sample_types.push(ValueType { name, unit });
        }
        if measure == named.measure {
            profile.default_sample_type = strings.index(bytes);
        }
    }

    for (stack, counts) in &named.stacks {
        // A location is one call, with the functions that were inlined there.
        let calls = stack.chunk_by(|&callee, &caller| {
            callee < caller && named.frames[callee].address == named.frames[caller].address
        });
        let amounts = SAMPLE_TYPES.iter().map(|&(measure, ..)| counts.get(measure));
        let values = amounts.flat_map(|amount| [amount.blocks, amount.bytes]).collect();
        let mut location_ids = Vec::with_capacity(stack.len());
        location_ids.extend(calls.map(|call| locations.id(call)));
        profile.samples.push(Sample { location_ids, values });
    }

    for ((id, mapping), build_id) in (1..).zip(&named.mappings).zip(&build_ids) {
        profile.mappings.push(Mapping {
            id,
            memory_start: mapping.addresses.start as u64,
            memory_limit: mapping.addresses.end as u64,
            file_offset: mapping.file_offset as u64,
            file: strings.index(&mapping.file),
            build_id: strings.index(build_id),
            ..Mapping::default()
        });
    }

    for (id, call) in (1..).zip(locations.values) {
        let address = named.frames[call[0]].address;
        let mut mapping = named.mapping_at(address).map(|index| &mut profile.mappings[index]);
        let mapping_id = mapping.as_ref().map_or(0, |mapping| mapping.id);
        let mut lines = Vec::new();
        for Frame { symbol, .. } in call.iter().map(|&frame| &named.frames[frame]) {
            let Some(name) = &symbol.function else { continue };
            let file = symbol.file.as_deref().unwrap_or_default();
            let function_id = functions.id((strings.index(name), strings.index(file)));
            lines.push(Line { function_id, line: symbol.line.unwrap_or(0).into() });
            // pprof looks for the file, to name the addresses, only if none of these is set. A
            // stripped file may have names for a few functions, but it has no lines.
            if let Some(mapping) = &mut mapping {
                mapping.has_functions |= symbol.line.is_some();
                mapping.has_filenames |= symbol.file.is_some();
                mapping.has_line_numbers |= symbol.line.is_some();
                mapping.has_inline_frames |= symbol.line.is_some();
            }
        }
        profile.locations.push(Location { id, mapping_id, address: address as u64, lines });
    }

    let function = |(id, (name, file))| Function { id, name, file };
    profile.functions = (1..).zip(functions.values).map(function).collect();
    if !profile.mappings.first().is_some_and(|program| program.has_functions) {
        profile.drop_frames = strings.index(ALLOCATING_FUNCTIONS);
    }
    let taken = named.snapshot.taken.and_then(|at| at.duration_since(SystemTime::UNIX_EPOCH).ok());
    profile.time_nanos = taken.unwrap_or_default().as_nanos() as i64;
    profile.period_type =
        Some(ValueType { name: strings.index("space"), unit: strings.index("bytes") });
    profile.period = named.snapshot.interval.try_into().unwrap_or(i64::MAX);
    profile.comments.extend(caveat.as_deref().map(|caveat| strings.index(caveat)));
    profile.strings = strings.values.into_iter().map(String::from).collect();
    profile.encode_to_vec()
}
