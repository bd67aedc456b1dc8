//! The timed workloads, by group.

use crate::workload::{Body, Workload};
use crate::{allocator_bound, applications, data};

const GROUPS: [(&str, &[Workload]); 3] = [
    ("allocator-bound", allocator_bound::WORKLOADS),
    ("applications", applications::WORKLOADS),
    ("data", data::WORKLOADS),
];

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
