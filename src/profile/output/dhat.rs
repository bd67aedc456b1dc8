//! The JSON that dhat's viewer reads, in version 2 of its format.

use std::string::{String, ToString};
use std::vec::Vec;
use std::{env, format, process};

use serde_json::json;

use super::named::Named;
use crate::profile::counts::{Amount, Counts, Weight};

pub(super) fn encode(named: &Named) -> String {
    let mut frames = std::vec![String::from("[root]")];
    let mut listed_at = std::vec![None; named.frames.len()];
    let mut list = |&index: &usize| {
        *listed_at[index].get_or_insert_with(|| {
            let frame = &named.frames[index];
            frames.push(format!("{:#x}: {frame}", frame.address));
            frames.len() - 1
        })
    };
    let growth =
        |weight: Weight| if weight.bytes > 0 { weight.amount() } else { Amount::default() };
    let point = |(stack, counts): &(Vec<usize>, Counts)| {
        let [total, most, at_peak, live] =
            [counts.allocated, counts.most, counts.at_peak, counts.live].map(growth);
        json!({
            "tb": total.bytes, "tbk": total.blocks.max(0),
            "tl": counts.lifetimes.round() as u64,
            "mb": most.bytes, "mbk": most.blocks.max(0),
            "gb": at_peak.bytes, "gbk": at_peak.blocks.max(0),
            "eb": live.bytes, "ebk": live.blocks.max(0),
            "fs": stack.iter().map(&mut list).collect::<Vec<_>>(),
        })
    };
    let points: Vec<_> = named.stacks.iter().map(point).collect();

    // Not the arguments, which may hold secrets, in a file that is made to be passed around.
    let program = env::args_os().next().unwrap_or_default().to_string_lossy().into_owned();
    let caveat = named.caveat().map(|caveat| format!(" ({caveat})")).unwrap_or_default();
    json!({
        "dhatFileVersion": 2,
        "mode": "rust-heap",
        "verb": "Allocated",
        // Lifetimes are known, and reads and writes are not.
        "bklt": true,
        "bkacc": false,
        "tu": "µs",
        "Mtu": "s",
        // The viewer calls a block short-lived up to this age.
        "tuth": 10,
        "cmd": program + &caveat,
        "pid": process::id(),
        "tg": named.snapshot.peak_time.as_micros() as u64,
        "te": named.snapshot.elapsed.as_micros() as u64,
        "pps": points,
        "ftbl": frames,
    })
    .to_string()
}
