//! Programs whose time goes to large buffers or large heaps.

mod archive;
mod columns;
mod hash_maps;
mod http;
mod images;
mod json_export;

use crate::workload::Body::{Migrating, OneThread, Parallel};
use crate::workload::Workload;

pub const WORKLOADS: &[Workload] = &[
    Workload::new("columns", OneThread(columns::run)),
    Workload::new("images", Parallel(images::run)),
    Workload::new("archive", Migrating(archive::run)),
    Workload::new("hash-maps", OneThread(hash_maps::run)),
    Workload::new("json-export", OneThread(json_export::run)),
    Workload::new("http", Migrating(http::run)),
];
