//! The timed workloads, by group.

use crate::workload::{Body, Workload};
use crate::{allocator_bound, applications};

const GROUPS: [(&str, &[Workload]); 2] =
    [("allocator-bound", allocator_bound::WORKLOADS), ("applications", applications::WORKLOADS)];

pub fn find(name: &str) -> Option<&'static Workload> {
    let mut workloads = GROUPS.iter().flat_map(|(_, workloads)| *workloads);
    workloads.find(|workload| workload.name == name)
}

pub fn list() {
    for (group, workloads) in GROUPS {
        for workload in workloads {
            let migrating = matches!(workload.body, Body::Migrating(_));
            println!("{} {group} {migrating}", workload.name);
        }
    }
}
