//! Workloads that do real work, of which allocation is one part.

mod documents;
mod index;
mod pipeline;
mod regexes;
mod trees;

use crate::workload::Body::{Migrating, OneThread, Parallel};
use crate::workload::Workload;

pub const WORKLOADS: &[Workload] = &[
    Workload::new("json", OneThread(documents::json)),
    Workload::new("btree-index", OneThread(index::run)),
    Workload::new("rayon-trees", Parallel(trees::run)),
    Workload::new("pipeline", Migrating(pipeline::run)),
    Workload::new("syn", OneThread(documents::rust_source)),
    Workload::new("regex", OneThread(regexes::run)),
    Workload::new("toml", OneThread(documents::toml)),
];
