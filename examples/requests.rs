//! A server's request loop: `cargo run --example requests`.
//!
//! Each request is parsed into a pool that is reset after it, and each open session lives in a
//! typed pool, whose size bounds their number.

use std::collections::HashMap;

use allocator_api2::vec::Vec;
use blockpool::{PoolError, PoolOptions, RcPool, TypedPool};

/// The handle spares it a lifetime for the pool.
struct Request {
    user: Vec<u8, RcPool>,
    amounts: Vec<u64, RcPool>,
}

impl Request {
    fn parse(line: &str, pool: &RcPool) -> Option<Self> {
        let mut words = line.split_whitespace();
        let mut request =
            Self { user: Vec::new_in(pool.clone()), amounts: Vec::new_in(pool.clone()) };
        request.user.extend(words.next()?.bytes().map(|byte| byte.to_ascii_lowercase()));
        for word in words {
            request.amounts.push(word.parse().ok()?);
        }
        Some(request)
    }
}

#[derive(Default)]
struct Session {
    total: u64,
}

/// It is in the pool, and so can be passed around as a plain reference until the next reset.
struct Reply<'pool> {
    user: &'pool str,
    total: u64,
}

fn reply<'pool>(user: &[u8], session: &Session, pool: &'pool RcPool) -> &'pool Reply<'pool> {
    let user = pool.alloc_str(&String::from_utf8_lossy(user));
    pool.alloc_value(Reply { user, total: session.total })
}

fn main() -> Result<(), PoolError> {
    let mut scratch = RcPool::with_options(PoolOptions::new().limit(1 << 20));
    let sessions = TypedPool::<Session>::new(2)?;
    let mut open = HashMap::new();

    for line in ["Red 1 2 3", "green 40", "RED 100", "blue 5", "green", "blue 5", "red x"] {
        print!("{line:<10} -> ");
        match Request::parse(line, &scratch) {
            None => println!("bad request"),
            Some(request) if request.amounts.is_empty() => {
                open.remove(request.user.as_slice());
                println!("session closed");
            }
            Some(request) => {
                let known = open.remove(request.user.as_slice());
                match known.or_else(|| sessions.try_alloc(Session::default()).ok()) {
                    None => println!("too many sessions"),
                    Some(mut session) => {
                        session.total += request.amounts.iter().sum::<u64>();
                        let Reply { user, total } = reply(&request.user, &session, &scratch);
                        println!("{user} has {total}");
                        open.insert(request.user.to_vec(), session);
                    }
                }
            }
        }
        // The request has dropped its handles, so this cannot be refused.
        scratch.reset()?;
    }

    println!("\nThe requests' pool:\n{}", scratch.stats());
    Ok(())
}
