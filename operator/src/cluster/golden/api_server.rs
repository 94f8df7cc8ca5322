//! A stand-in for the Kubernetes API server, on loopback. It stores what is applied, and records every write.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::{Value, json};

#[derive(Clone)]
pub(super) struct Request {
    pub method: String,
    /// The path and the query, which names the field manager.
    pub target: String,
    pub body: Value,
}

#[derive(Default)]
struct State {
    /// By path.
    objects: BTreeMap<String, Value>,
    writes: Vec<Request>,
}

pub(super) struct ApiServer {
    pub client: kube::Client,
    state: Arc<Mutex<State>>,
}

impl ApiServer {
    pub fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut config = kube::Config::new(format!("http://{}", listener.local_addr().unwrap()).parse().unwrap());
        // Without this, the client needs the host's CA certificates even for plain HTTP.
        config.root_cert = Some(Vec::new());

        let state = Arc::new(Mutex::new(State::default()));
        let shared = state.clone();
        std::thread::spawn(move || {
            for stream in listener.incoming() {
                serve(&stream.unwrap(), &shared);
            }
        });
        Self { client: config.try_into().unwrap(), state }
    }

    pub fn insert(&self, path: &str, object: Value) {
        self.state.lock().objects.insert(path.into(), object);
    }

    /// The writes since the last call, in order.
    pub fn take_writes(&self) -> Vec<Request> {
        std::mem::take(&mut self.state.lock().writes)
    }
}

/// Answers one request, and has the client close the connection.
fn serve(mut stream: &TcpStream, state: &Mutex<State>) {
    let request = read_request(stream);
    let path = request.target.split('?').next().unwrap();
    let mut state = state.lock();
    if request.method != "GET" {
        state.writes.push(request.clone());
    }

    let success = json!({"kind": "Status", "apiVersion": "v1", "status": "Success", "code": 200});
    let not_found =
        json!({"kind": "Status", "apiVersion": "v1", "status": "Failure", "reason": "NotFound", "code": 404});
    let (code, reply) = match request.method.as_str() {
        "GET" => state.objects.get(path).map_or((404, not_found), |object| (200, object.clone())),
        "DELETE" => (200, success),
        "POST" if path.ends_with("/eviction") => (200, success),
        _ => {
            state.objects.insert(path.into(), request.body.clone());
            (200, request.body.clone())
        }
    };
    let reply = reply.to_string();
    let head = format!("HTTP/1.1 {code} -\r\nconnection: close\r\ncontent-length: {}\r\n\r\n", reply.len());
    stream.write_all((head + &reply).as_bytes()).unwrap();
}

fn read_request(stream: &TcpStream) -> Request {
    let mut reader = BufReader::new(stream);
    let head: Vec<String> = reader.by_ref().lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
    let length = head.iter().find_map(|line| line.strip_prefix("content-length: "));
    let mut body = vec![0; length.map_or(0, |length| length.parse().unwrap())];
    reader.read_exact(&mut body).unwrap();

    let mut words = head[0].split(' ');
    Request {
        method: words.next().unwrap().into(),
        target: words.next().unwrap().into(),
        body: serde_json::from_slice(&body).unwrap_or_default(),
    }
}
