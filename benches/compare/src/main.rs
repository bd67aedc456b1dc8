//! Compares whole programs on blockpool and on other global allocators. See `--help`.
//!
//! This is the driver. It builds the binaries in `contenders/`, one per allocator, and starts a
//! new process for every measurement, so that no run inherits another's heap.

mod catalogue;
mod contender;
mod grid;
mod instructions;
mod locks;
mod measure;
mod memory;
mod options;
mod ratio;
mod results;
mod roster;
mod soak;
mod speed;
mod table;
mod turns;

use std::process::ExitCode;

use options::{Options, Subcommand};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

fn main() -> ExitCode {
    match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run() -> Result<()> {
    let options = Options::from_command_line()?;
    if let Some(directory) = &options.out {
        std::fs::create_dir_all(directory)
            .map_err(|error| format!("cannot create {}: {error}", directory.display()))?;
    }
    let contenders = || roster::build(&options);
    let (file_name, report) = match options.subcommand {
        Subcommand::Speed => ("speed.md", speed::run(&contenders()?, &options)?),
        Subcommand::Grid => ("grid.md", grid::run(&contenders()?, &options)?),
        Subcommand::Memory => ("memory.md", memory::run(&contenders()?, &options)?),
        Subcommand::Soak => ("soak.md", soak::run(&contenders()?, &options)?),
        Subcommand::Instructions => {
            ("instructions.md", instructions::run(&contenders()?, &options)?)
        }
        Subcommand::Locks => ("locks.md", locks::run(&roster::build_counting(&options)?)?),
    };
    print!("{report}");
    if let Some(directory) = &options.out {
        std::fs::write(directory.join(file_name), report)?;
    }
    Ok(())
}
