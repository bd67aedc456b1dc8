//! Call stacks, captured without allocating and resolved only when shown.

use core::fmt;

use super::unwind::{self, Symbol};

/// In an unoptimised build, about half of these go to the allocator and the collection.
const DEPTH: usize = 32;

/// A call stack. `Display` resolves it to function names and lines, which allocates.
#[derive(Clone, Copy, Debug)]
pub struct Trace {
    /// Return addresses, innermost first, and then zeros.
    frames: [usize; DEPTH],
}

impl Trace {
    pub(crate) fn capture() -> Option<Self> {
        let mut frames = [0; DEPTH];
        let found = unwind::is_observed() && !unwind::walk(&mut frames).is_empty();
        found.then_some(Self { frames })
    }
}

impl fmt::Display for Trace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for &address in self.frames.iter().take_while(|&&address| address != 0) {
            let symbols = unwind::resolve(address);
            if symbols.is_empty() {
                write!(f, "\n    {address:#x}")?;
            }
            for Symbol { function, file, line } in symbols {
                match function {
                    Some(function) => write!(f, "\n    {function}")?,
                    None => write!(f, "\n    {address:#x}")?,
                }
                if let (Some(file), Some(line)) = (file, line) {
                    write!(f, " ({file}:{line})")?;
                }
            }
        }
        Ok(())
    }
}
