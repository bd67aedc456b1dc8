//! Finds a leak that has been planted in a small service, and writes the profile in every format.
//!
//! `cargo run --example leak --features flamegraph [FOLDER]` prints what grew between two profiles.
//! It writes `heap.pb`, `heap.json` and `heap.svg` into the folder, or else the current one.

use std::collections::HashMap;
use std::fs::File;
use std::path::PathBuf;
use std::{env, io};

use blockpool::{PoolAlloc, ProfileOptions};

#[global_allocator]
static GLOBAL: PoolAlloc = PoolAlloc::new();

struct Service {
    catalogue: Vec<String>,
    /// The latest pages. There are never more than `CACHED_PAGES`.
    cache: HashMap<usize, String>,
    sessions: HashMap<usize, Vec<u8>>,
}

const CACHED_PAGES: usize = 2000;

impl Service {
    fn start() -> Self {
        Self { catalogue: load_catalogue(), cache: HashMap::new(), sessions: HashMap::new() }
    }

    fn serve(&mut self, requests: std::ops::Range<usize>) {
        for request in requests {
            self.open_session(request);
            let page = self.render_page(request);
            self.cache.insert(request % CACHED_PAGES, page);
            // The leak: a request that fails returns early, and its session is never closed.
            if request % 4 == 0 {
                continue;
            }
            self.sessions.remove(&request);
        }
    }

    fn open_session(&mut self, id: usize) {
        let buffer = vec![0; 4096];
        self.sessions.insert(id, buffer);
    }

    fn render_page(&self, request: usize) -> String {
        let first = request % (self.catalogue.len() - 40);
        self.catalogue[first..first + 40].join("\n")
    }
}

fn load_catalogue() -> Vec<String> {
    (0..100_000).map(describe_product).collect()
}

fn describe_product(id: usize) -> String {
    format!("Product {id:06}. ").repeat(16)
}

fn main() -> io::Result<()> {
    let folder = PathBuf::from(env::args_os().nth(1).unwrap_or_default());
    GLOBAL.start_profiling(ProfileOptions::new());

    let mut service = Service::start();
    let [warm, profile] = [0..10_000, 10_000..50_000].map(|requests| {
        service.serve(requests);
        GLOBAL.profile()
    });

    // The catalogue and the cache are large too, but only the sessions keep growing.
    println!("{:.2}", profile.since(&warm));

    profile.write_pprof(File::create(folder.join("heap.pb"))?)?;
    profile.write_dhat(File::create(folder.join("heap.json"))?)?;
    profile.write_flame_graph(File::create(folder.join("heap.svg"))?)
}
