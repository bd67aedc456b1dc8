//! Compiles a set of everyday regular expressions again and again, and searches with each.

use std::hint::black_box;

use regex::Regex;

const RELOADS: usize = 100;
const PATTERNS: [&str; 10] = [
    r"[\w.+-]+@[\w.-]+\.[a-z]{2,}",
    r"(?<year>\d{4})-(?<month>\d{2})-(?<day>\d{2})T\d{2}:\d{2}",
    r"https?://[^\s/]+(?:/[^\s?#]*)?(?:\?[^\s#]*)?",
    r"(?:(?:25[0-5]|2[0-4][0-9]|1?[0-9]?[0-9])\.){3}[0-9]{1,3}",
    r"(?i)error|warning|fatal|panic|timeout|refused|denied",
    r"v?([0-9]+)\.([0-9]+)\.([0-9]+)(?:-([0-9A-Za-z.-]+))?",
    r#""(?:[^"\\]|\\.)*""#,
    r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}",
    r"\p{Lu}\p{Ll}+(?:\s+\p{Lu}\p{Ll}+)+",
    r"(GET|POST|PUT|DELETE) (/\S*) HTTP/[12]\.[01]",
];
const TEXT: &str = r#"2024-03-09T17:42 WARNING 192.0.2.17 "GET /docs/v1.20.3-beta.1 HTTP/1.1"
refused for Émile Durand <emile@example.org>, see https://example.org/help?topic=access
request 123e4567-e89b-12d3-a456-426614174000 ended in a timeout"#;

pub fn run() -> u64 {
    let mut checksum = 0;
    for _ in 0..RELOADS {
        for regex in PATTERNS.map(|pattern| Regex::new(black_box(pattern)).unwrap()) {
            checksum += regex.captures_iter(TEXT).map(|found| found[0].len() as u64).sum::<u64>();
        }
    }
    checksum
}
