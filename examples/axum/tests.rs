//! The routes, called in this process. That leaves out only the sockets and `main`.

use std::process::Command;
use std::{env, fs};

use axum::body::{Body, to_bytes};
use axum::http::Request;
use tower::ServiceExt;

use super::*;

const MIB: usize = 1 << 20;

async fn call(router: &Router, request: Request<Body>) -> Bytes {
    let response = router.clone().oneshot(request).await.unwrap();
    assert_eq!(response.status(), StatusCode::OK);
    to_bytes(response.into_body(), usize::MAX).await.unwrap()
}

async fn fetch(path: &str) -> Bytes {
    call(&diagnostics(), Request::get(path).body(Body::empty()).unwrap()).await
}

async fn metric(name: &str) -> Option<usize> {
    let text = String::from_utf8(fetch("/metrics").await.into()).unwrap();
    let value = text.lines().find_map(|line| line.strip_prefix(&format!("blockpool_{name} ")))?;
    Some(value.parse().unwrap())
}

/// The first row of pprof's table, with only the names that the file has.
async fn first_row(path: &str) -> String {
    let file = env::current_exe().unwrap().with_extension("pb");
    fs::write(&file, fetch(path).await).unwrap();
    let arguments = ["tool", "pprof", "-top", "-lines", "-symbolize=none"];
    let output = Command::new("go").args(arguments).arg(file).output().expect("Go is needed");
    assert!(output.status.success(), "{output:?}");
    let table = String::from_utf8(output.stdout).unwrap();
    table.lines().skip_while(|line| !line.contains("flat%")).nth(1).unwrap().trim().into()
}

/// There is one heap and one profile in a process, so this is one test.
#[test]
fn the_routes_show_the_leak() {
    GLOBAL.start_profiling(ProfileOptions::new().interval(1));
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
        let (application, before) = (application(), metric("live_bytes").await.unwrap());
        for _ in 0..32 {
            call(&application, Request::post("/notes").body(vec![7; MIB].into()).unwrap()).await;
        }
        assert!(metric("live_bytes").await.unwrap() > before + 31 * MIB);
        assert_eq!(metric("limit_bytes").await, None);
        GLOBAL.set_limit(Some(1024 * MIB));
        assert_eq!(metric("limit_bytes").await, Some(1024 * MIB));

        let source = include_str!("service.rs");
        let line = 1 + source.lines().position(|line| line.contains("body.to_vec()")).unwrap();
        let row = first_row("/debug/pprof/heap/named").await;
        assert!(row.starts_with("32") && row.ends_with(&format!("service.rs:{line}")), "{row}");
        let row = first_row("/debug/pprof/heap").await;
        assert!(row.starts_with("32") && !row.contains("service.rs"), "{row}");
    });
}
