//! Whose code a frame is, and so which part of a stack is worth showing.

use std::vec::Vec;

use crate::sample::unwind::Symbol;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Origin {
    /// This crate, its unwinder, and the compiler's glue that calls a global allocator.
    Allocator,
    /// The standard library, and the crates that its collections are also published as.
    Library,
    /// The frame below `main` and below a thread's closure.
    Start,
    /// Any other code, and a frame with no name.
    Program,
}

impl Origin {
    /// `own_sources` is this crate's `src` folder. With line tables only, functions are named
    /// without their crate, and the file alone tells.
    pub(super) fn of(symbol: &Symbol, own_sources: Option<&str>) -> Self {
        let Some(function) = &symbol.function else { return Self::Program };
        let file = symbol.file.as_deref().unwrap_or_default().replace('\\', "/");
        let is_in = |folders: &[&str]| folders.iter().any(|folder| file.contains(folder));
        let is_glue = |name: &str| {
            ["__rust_alloc", "__rust_realloc", "__rg_"].iter().any(|glue| name.starts_with(glue))
        };
        let is_library =
            |name| ["core", "alloc", "std", "hashbrown", "allocator_api2"].contains(&name);
        let crates = || crates_of(function);
        if function.contains("__rust_begin_short_backtrace") {
            Self::Start
        } else if function.rsplit("::").next().is_some_and(is_glue)
            || crates().any(|name| ["blockpool", "backtrace"].contains(&name))
            || own_sources.is_some_and(|folder| file.starts_with(folder))
            || is_in(&["/backtrace-0."])
        {
            Self::Allocator
        } else if crates().next().is_some() && crates().all(is_library)
            || is_in(&["/library/core/src/", "/library/alloc/src/", "/library/std/src/"])
            || is_in(&["/hashbrown-0.", "/allocator-api2-0."])
        {
            Self::Library
        } else {
            Self::Program
        }
    }
}

/// The crates that may define a function: that of its path, or in `<Type as Trait>::method` those
/// of the type and the trait.
fn crates_of(function: &str) -> impl Iterator<Item = &str> {
    let mut depth = 0;
    let is_before_the_trait = |&(index, letter): &(usize, char)| {
        let is_arrow = function[..index].ends_with('-');
        depth += i32::from(letter == '<') - i32::from(letter == '>' && !is_arrow);
        depth == 1 && function[index..].starts_with(" as ")
    };
    let split = function.char_indices().find(is_before_the_trait);
    let of_trait = split.filter(|_| function.starts_with('<')).map(|(at, _)| &function[at + 4..]);
    let of_type = function.trim_start_matches(['<', '&']).trim_start_matches("mut ");
    [Some(of_type.trim_start_matches("dyn ")), of_trait].into_iter().flatten().filter_map(|path| {
        let (name, _) = path.split_once("::")?;
        name.chars().all(|letter| letter.is_alphanumeric() || letter == '_').then_some(name)
    })
}

/// The frames to show of a stack, innermost first: the program's, out to `main` or the thread's
/// closure.
pub(super) fn shown<F: Copy>(stack: &[F], origin: impl Fn(F) -> Origin) -> Vec<F> {
    let start = stack.iter().position(|&frame| origin(frame) == Origin::Start);
    let stack = start.map_or(stack, |start| &stack[..=start]).iter().copied();
    let mut program = Vec::from_iter(stack.clone());
    program.retain(|&frame| origin(frame) == Origin::Program);
    if !program.is_empty() {
        return program;
    }
    // Without debug information, the program's code may all be inlined into the library's.
    let mut library: Vec<_> =
        stack.rev().take_while(|&frame| origin(frame) != Origin::Allocator).collect();
    library.reverse();
    library
}

#[cfg(test)]
mod tests {
    use super::Origin::*;
    use super::*;

    #[test]
    fn a_frame_is_known_by_its_name_or_its_file() {
        for (function, file, origin) in [
            ("<blockpool::PoolAlloc as core::alloc::GlobalAlloc>::alloc", "", Allocator),
            ("<A as blockpool::route::RawAlloc>::allocate", "", Allocator),
            ("__rustc::__rust_alloc_zeroed", "/app/src/main.rs", Allocator),
            ("record", "/crates/pool/src/profile/session.rs", Allocator),
            ("alloc::vec::Vec<T,A>::push", "", Library),
            ("<alloc::vec::Vec<app::Row> as core::clone::Clone>::clone", "", Library),
            ("<T as alloc::string::ToString>::to_string", "", Library),
            ("<[app::Row] as alloc::borrow::ToOwned>::to_owned", "", Library),
            ("<&mut W as core::fmt::Write>::write_str", "", Library),
            ("push<u8>", r"C:\rust\library\alloc\src\vec\mod.rs", Library),
            ("std::sys::backtrace::__rust_begin_short_backtrace", "", Start),
            ("<app::Row as core::clone::Clone>::clone", "", Program),
            ("<alloc::vec::Vec<<T as core::A>::B> as app::Load>::load", "", Program),
            ("<alloc::boxed::Box<fn() -> u8> as app::Load>::load", "", Program),
            ("app::<impl core::convert::From<u8> for alloc::string::String>::from", "", Program),
            ("blockpool_demo::größe", "/crates/pool/examples/demo.rs", Program),
            ("main", "", Program),
        ] {
            let symbol =
                Symbol { function: Some(function.into()), file: Some(file.into()), line: None };
            assert_eq!(Origin::of(&symbol, Some("/crates/pool/src/")), origin, "{function}");
        }
    }

    #[test]
    fn a_stack_is_cut_to_the_program() {
        let shown = |stack: &[Origin]| shown(&Vec::from_iter(0..stack.len()), |at| stack[at]);
        assert_eq!(shown(&[Allocator, Library, Program, Library, Program, Start, Program]), [2, 4]);
        assert_eq!(shown(&[Allocator, Library, Allocator, Library, Start, Program]), [3, 4]);
        assert!(shown(&[Library, Allocator]).is_empty());
    }
}
