//! Exports tables as single JSON documents of several MiB, and imports them again. The text is
//! one growing buffer, and the parsed document is a large heap of small blocks.

use serde_json::{Value, json};

use crate::random::Random;

const EXPORTS: usize = 5;
const TAGS: [&str; 5] = ["gift", "express", "fragile", "returned once", "business customer"];

pub fn run() -> u64 {
    let mut random = Random::new(11);
    let round_trip = |_| {
        let text = export(random.between(4000, 30_000), &mut random);
        let orders: Vec<Value> = serde_json::from_slice(&text).unwrap();
        text.len() as u64 + orders.iter().filter_map(|order| order["cents"].as_u64()).sum::<u64>()
    };
    (0..EXPORTS).map(round_trip).sum()
}

fn export(rows: usize, random: &mut Random) -> Vec<u8> {
    let order = |id| {
        json!({
            "id": id,
            "cents": random.below(100_000),
            "customer": { "name": format!("customer {}", random.below(rows)), "country": "NZ" },
            "tags": TAGS[random.below(TAGS.len())..],
            "note": "Leave it at the door. ".repeat(random.below(8)),
        })
    };
    serde_json::to_vec(&(0..rows).map(order).collect::<Value>()).unwrap()
}
