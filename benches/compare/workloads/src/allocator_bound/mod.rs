//! Workloads that do little but allocate and free.

mod larson;
mod mstress;
mod one_thread;
mod short_threads;

use crate::workload::Body::{Migrating, OneThread};
use crate::workload::Workload;

pub const WORKLOADS: &[Workload] = &[
    Workload::new("pairs", OneThread(one_thread::pairs)),
    Workload::new("bulk", OneThread(one_thread::bulk)),
    Workload::new("churn", OneThread(one_thread::churn)),
    Workload::new("vectors", OneThread(one_thread::vectors)),
    Workload::new("buffers", OneThread(one_thread::buffers)),
    Workload::new("large-vectors", OneThread(one_thread::large_vectors)),
    Workload::new("shuffled-free", OneThread(one_thread::shuffled_free)),
    Workload::new("short-threads", Migrating(short_threads::run)),
    Workload::new("larson", Migrating(larson::run)),
    Workload::new("mstress", Migrating(mstress::run)),
];
