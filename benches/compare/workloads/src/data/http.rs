//! An object store on hyper and tokio, with its clients in the same process. They put and get
//! bodies of 1 KiB to 4 MiB over loopback connections, and the server stops with them.

use std::collections::HashMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::{Arc, Mutex};

use http_body_util::{BodyExt, Full};
use hyper::body::{Bytes, Incoming};
use hyper::service::service_fn;
use hyper::{Method, Request, Response, client, server};
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream};

use crate::random::Random;

const CLIENTS: usize = 16;
const OBJECTS_PER_CLIENT: usize = 8;
const REQUESTS_PER_CLIENT: usize = 120;

type Store = Arc<Mutex<HashMap<String, Bytes>>>;

pub fn run(threads: usize) -> u64 {
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(threads).enable_io().build();
    runtime.unwrap().block_on(async {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
        let address = listener.local_addr().unwrap();
        tokio::spawn(serve(listener));
        let clients: Vec<_> = (0..CLIENTS).map(|id| tokio::spawn(use_store(id, address))).collect();
        let mut checksum = 0;
        for client in clients {
            checksum += client.await.unwrap();
        }
        checksum
    })
}

async fn serve(listener: TcpListener) {
    let store = Store::default();
    loop {
        let (stream, _) = listener.accept().await.unwrap();
        let store = store.clone();
        let service = service_fn(move |request| respond(request, store.clone()));
        tokio::spawn(server::conn::http1::Builder::new().serve_connection(io(stream), service));
    }
}

async fn respond(request: Request<Incoming>, store: Store) -> hyper::Result<Response<Full<Bytes>>> {
    let path = request.uri().path().to_owned();
    let body = if request.method() == Method::PUT {
        let object = request.collect().await?.to_bytes();
        store.lock().unwrap().insert(path, object);
        Bytes::new()
    } else {
        store.lock().unwrap().get(&path).cloned().unwrap_or_default()
    };
    Ok(Response::new(Full::new(body)))
}

/// Each client has objects of its own, so what it reads does not depend on the others' timing.
async fn use_store(id: usize, address: SocketAddr) -> u64 {
    let stream = TcpStream::connect(address).await.unwrap();
    let (mut sender, connection) = client::conn::http1::handshake(io(stream)).await.unwrap();
    tokio::spawn(connection);
    let mut random = Random::new(id);
    let mut checksum = 0;
    for step in 0..REQUESTS_PER_CLIENT {
        let (method, body) = if random.below(3) == 0 {
            (Method::PUT, vec![step as u8; random.skewed(1 << 10, 4 << 20)])
        } else {
            (Method::GET, Vec::new())
        };
        let path = format!("/objects/{id}/{}", random.below(OBJECTS_PER_CLIENT));
        let request = Request::builder().method(method).uri(path).header("host", "localhost");
        sender.ready().await.unwrap();
        let response = sender.send_request(request.body(Full::<Bytes>::from(body)).unwrap()).await;
        let object = response.unwrap().collect().await.unwrap().to_bytes();
        checksum += object.len() as u64 + object.last().map_or(0, |&byte| u64::from(byte));
    }
    checksum
}

fn io(stream: TcpStream) -> TokioIo<TcpStream> {
    stream.set_nodelay(true).unwrap();
    TokioIo::new(stream)
}
