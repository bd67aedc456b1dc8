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

/// The reply is leaked, so that it can be passed around as a plain slice until the next reset.
fn reply<'pool>(session: &Session, pool: &'pool RcPool) -> &'pool [u64] {
    let mut digits = Vec::new_in(pool);
    let quotients = std::iter::successors(Some(session.total), |&n| (n >= 10).then_some(n / 10));
    digits.extend(quotients.map(|n| n % 10));
    digits.reverse();
    digits.leak()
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
                        println!("total {:?}", reply(&session, &scratch));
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
