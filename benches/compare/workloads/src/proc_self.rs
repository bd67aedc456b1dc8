//! What Linux says about this process. Nothing here allocates, so reading a figure cannot send
//! the allocator down a slow path that changes it. Sizes are in bytes.

use std::fs::File;
use std::io::Read;

pub fn rss() -> usize {
    status_bytes("VmRSS:")
}

/// Unlike `ru_maxrss`, this is not inherited from the parent process.
pub fn peak_rss() -> usize {
    status_bytes("VmHWM:")
}

pub fn address_space() -> usize {
    status_bytes("VmSize:")
}

/// Minor faults so far. A huge page counts once.
pub fn page_faults() -> usize {
    const FIELDS_BETWEEN_NAME_AND_FAULTS: usize = 7;
    read_number("/proc/self/stat", |text| {
        let (_, after_name) = text.rsplit_once(')')?;
        after_name.split_whitespace().nth(FIELDS_BETWEEN_NAME_AND_FAULTS)
    })
}

fn status_bytes(label: &str) -> usize {
    let kib = read_number("/proc/self/status", |text| {
        text.split_once(label)?.1.split_whitespace().next()
    });
    kib * 1024
}

fn read_number(path: &str, locate: impl Fn(&str) -> Option<&str>) -> usize {
    let mut buffer = [0; 4096];
    let length = File::open(path)
        .and_then(|mut file| file.read(&mut buffer))
        .expect("the comparison needs Linux's /proc");
    let text = str::from_utf8(&buffer[..length]).ok();
    text.and_then(|text| locate(text)?.parse().ok()).expect("unexpected format in /proc")
}
