//! What Linux says about this process.

use std::fs;
use std::ops::Range;

/// The number after `name` in a file under `/proc`.
pub fn field(file: &str, name: &str) -> usize {
    let text = fs::read_to_string(format!("/proc/{file}")).unwrap();
    let value = text.lines().find_map(|line| line.strip_prefix(name)).unwrap();
    value.split_whitespace().next().unwrap().parse().unwrap()
}

pub fn resident_bytes() -> usize {
    field("self/status", "RssAnon:") << 10
}

/// Those of the calling thread.
pub fn page_faults() -> usize {
    // SAFETY: all zeros is a valid `rusage`, which the call fills in.
    unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        assert_eq!(libc::getrusage(libc::RUSAGE_THREAD, &raw mut usage), 0);
        usage.ru_minflt as usize
    }
}

/// The status file of each thread with this name, for `field`.
pub fn tasks_named(name: &str) -> Vec<String> {
    let tasks = fs::read_dir("/proc/self/task").unwrap().map(Result::unwrap);
    tasks
        .filter(|task| {
            fs::read_to_string(task.path().join("comm")).is_ok_and(|is| is.trim() == name)
        })
        .map(|task| format!("self/task/{}/status", task.file_name().display()))
        .collect()
}

pub struct Mapping {
    pub range: Range<usize>,
    flags: String,
}

impl Mapping {
    /// `hg` is advice for huge pages, and `nh` against them.
    pub fn has_flag(&self, flag: &str) -> bool {
        self.flags.split_whitespace().any(|has| has == flag)
    }
}

pub fn mappings() -> Vec<Mapping> {
    let range_in = |line: &str| {
        let (start, end) = line.split(' ').next()?.split_once('-')?;
        Some(usize::from_str_radix(start, 16).ok()?..usize::from_str_radix(end, 16).ok()?)
    };
    let text = fs::read_to_string("/proc/self/smaps").unwrap();
    let flags = text.lines().filter_map(|line| line.strip_prefix("VmFlags:"));
    let ranges = text.lines().filter_map(range_in);
    ranges.zip(flags).map(|(range, flags)| Mapping { range, flags: flags.into() }).collect()
}

/// Whether the kernel's mode for transparent huge pages is this one.
pub fn huge_page_mode_is(mode: &str) -> bool {
    fs::read_to_string("/sys/kernel/mm/transparent_hugepage/enabled")
        .is_ok_and(|modes| modes.contains(&format!("[{mode}]")))
}
