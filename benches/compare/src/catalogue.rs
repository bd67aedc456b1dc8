//! The timed workloads. The program itself is asked, so that they are listed in one place.

use crate::Result;
use crate::contender::Contender;
use crate::options::Options;

pub struct Workload {
    pub name: String,
    pub group: String,
    /// Memory moves between threads, which the floor cannot cope with.
    pub migrating: bool,
}

/// Those that the options ask for.
pub fn selected(contender: &Contender, options: &Options) -> Result<Vec<Workload>> {
    let parse = |line: &str| match line.split(' ').collect::<Vec<_>>()[..] {
        [name, group, migrating] => Ok(Workload {
            name: name.to_owned(),
            group: group.to_owned(),
            migrating: migrating.parse()?,
        }),
        _ => Err(format!("unexpected line in the list of workloads: {line:?}").into()),
    };
    let all = contender.run(&["list"])?.lines().map(parse).collect::<Result<_>>()?;
    options.select(all, |workload| [&workload.name, &workload.group])
}
