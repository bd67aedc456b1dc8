//! A service with routes for its heap profile and for the allocator's metrics.
//!
//! Run `cargo run --release` in this folder, and then:
//!
//! ```text
//! curl --data-binary @Cargo.lock localhost:3000/notes
//! curl localhost:6060/metrics
//! curl -o heap.pb localhost:6060/debug/pprof/heap
//! pprof -top -lines target/release/service heap.pb
//! ```

use std::io;
use std::sync::{Arc, Mutex};

use axum::Router;
use axum::body::Bytes;
use axum::extract::State;
use axum::http::{StatusCode, header::CONTENT_TYPE};
use axum::response::IntoResponse;
use axum::routing::{get, post};
use blockpool::{PoolAlloc, Profile, ProfileOptions};
use tokio::net::TcpListener;

#[global_allocator]
static GLOBAL: PoolAlloc = PoolAlloc::new();

fn main() -> io::Result<()> {
    GLOBAL.start_profiling(ProfileOptions::new());
    tokio::runtime::Builder::new_current_thread().enable_io().build()?.block_on(async {
        // A profile tells much about a program, so it has a port of its own, to be kept private.
        let private = TcpListener::bind("127.0.0.1:6060").await?;
        tokio::spawn(axum::serve(private, diagnostics()).into_future());
        axum::serve(TcpListener::bind("127.0.0.1:3000").await?, application()).await
    })
}

type Notes = Arc<Mutex<Vec<Vec<u8>>>>;

fn application() -> Router {
    Router::new().route("/notes", post(keep_note)).with_state(Notes::default())
}

/// Nothing ever removes a note.
async fn keep_note(State(notes): State<Notes>, body: Bytes) {
    notes.lock().unwrap().push(body.to_vec());
}

fn diagnostics() -> Router {
    Router::new()
        .route("/debug/pprof/heap", get(|| pprof(GLOBAL.profile().without_names())))
        .route("/debug/pprof/heap/named", get(|| pprof(GLOBAL.profile())))
        .route("/metrics", get(metrics))
}

/// Looking up names can take seconds, so the file is not written on one of the runtime's workers.
async fn pprof(profile: Profile) -> Result<impl IntoResponse, StatusCode> {
    let write = move || {
        let mut file = Vec::new();
        profile.write_pprof(&mut file).map(|()| file)
    };
    match tokio::task::spawn_blocking(write).await {
        Ok(Ok(file)) => Ok(([(CONTENT_TYPE, "application/octet-stream")], file)),
        _ => Err(StatusCode::INTERNAL_SERVER_ERROR),
    }
}

/// In Prometheus's text format.
async fn metrics() -> impl IntoResponse {
    let stats = GLOBAL.stats();
    let metrics = [
        ("live_bytes", "gauge", Some(stats.live_bytes)),
        ("held_bytes", "gauge", Some(stats.held_bytes())),
        ("peak_held_bytes", "gauge", Some(stats.peak_held_bytes)),
        ("limit_bytes", "gauge", stats.limit_bytes),
        ("failures_total", "counter", Some(stats.failures)),
        ("rejected_frees_total", "counter", Some(stats.rejected_frees)),
    ];
    let lines = metrics.into_iter().filter_map(|(name, kind, value)| {
        Some(format!("# TYPE blockpool_{name} {kind}\nblockpool_{name} {}\n", value?))
    });
    ([(CONTENT_TYPE, "text/plain; version=0.0.4")], lines.collect::<String>())
}

#[cfg(test)]
mod tests;
