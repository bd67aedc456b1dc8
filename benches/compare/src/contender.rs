//! A contender: the benchmark program built on one allocator.

use std::path::PathBuf;
use std::process::{Command, Stdio};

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
        let invocation = format!("`{} {}`", self.binary.display(), arguments.join(" "));
        let output = Command::new(&self.binary)
            .args(arguments)
            .stderr(Stdio::inherit())
            .output()
            .map_err(|error| format!("cannot start {invocation}: {error}"))?;
        if !output.status.success() {
            return Err(format!("{invocation} failed: {}", output.status).into());
        }
        Ok(String::from_utf8(output.stdout)?)
    }
}

/// The contenders that give memory back at all.
pub fn without_floor(contenders: &[Contender]) -> Vec<&Contender> {
    contenders.iter().filter(|contender| contender.role != Role::Floor).collect()
}
