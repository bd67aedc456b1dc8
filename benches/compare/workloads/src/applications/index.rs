//! An inverted index in a `BTreeMap` with string keys: add documents, search, and expire.

use std::collections::BTreeMap;

use crate::random::Random;

const DOCUMENTS: u32 = 8000;
const TERMS_PER_DOCUMENT: usize = 50;
const DOCUMENTS_KEPT: u32 = 4000;
const EXPIRY_INTERVAL: u32 = 1000;
const FIELDS: [&str; 4] = ["body", "title", "author/name", "attachments/description"];

pub fn run() -> u64 {
    let mut random = Random::new(4);
    let mut index: BTreeMap<String, Vec<u32>> = BTreeMap::new();
    let mut checksum = 0;
    for document in 0..DOCUMENTS {
        for _ in 0..TERMS_PER_DOCUMENT {
            index.entry(term(&mut random)).or_default().push(document);
        }
        let nearby = index.range(term(&mut random)..).take(10);
        let suggestions: Vec<_> = nearby.map(|(term, hits)| (term.clone(), hits.len())).collect();
        checksum += suggestions.iter().map(|(term, hits)| term.len() + hits).sum::<usize>();
        if document % EXPIRY_INTERVAL == 0 {
            index.retain(|_, hits| {
                hits.retain(|&hit| hit + DOCUMENTS_KEPT > document);
                !hits.is_empty()
            });
        }
    }
    (checksum + index.len()) as u64
}

/// A word's frequency falls with its rank, as in natural text.
fn term(random: &mut Random) -> String {
    let mut spelling = Random::new(random.skewed(16, 1 << 22));
    let word: String =
        (0..spelling.between(3, 14)).map(|_| char::from(b'a' + spelling.below(26) as u8)).collect();
    format!("{word}:{}", FIELDS[random.below(FIELDS.len())])
}
