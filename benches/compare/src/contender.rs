//! A contender: the benchmark program built on one allocator.

use std::io;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use crate::Result;

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    /// An allocator to beat.
    Peer,
    /// A build of blockpool, which the summary compares with the peers.
    Subject,
    /// A yardstick that cannot run everything.
    Floor,
}

pub struct Contender {
    pub name: String,
    pub role: Role,
    pub binary: PathBuf,
}

impl Contender {
    /// Runs the program in a new process, and returns what it printed.
    pub fn run(&self, arguments: &[&str]) -> Result<String> {
        self.finish(&mut self.start(arguments)?, arguments)
    }

    pub fn start(&self, arguments: &[&str]) -> Result<Child> {
        let child = Command::new(&self.binary).args(arguments).stdout(Stdio::piped()).spawn();
        Ok(child.map_err(|error| format!("cannot start {}: {error}", self.binary.display()))?)
    }

    /// Waits for a process that was started with these arguments, and returns what it printed.
    pub fn finish(&self, child: &mut Child, arguments: &[&str]) -> Result<String> {
        let output = child.stdout.take().map(io::read_to_string).transpose()?;
        let status = child.wait()?;
        if !status.success() {
            let (binary, arguments) = (self.binary.display(), arguments.join(" "));
            return Err(format!("`{binary} {arguments}` failed: {status}").into());
        }
        Ok(output.unwrap_or_default())
    }
}

/// The contenders that give memory back at all.
pub fn without_floor(contenders: &[Contender]) -> Vec<&Contender> {
    contenders.iter().filter(|contender| contender.role != Role::Floor).collect()
}
