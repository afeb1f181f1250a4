//! A registry behind a gateway that hands out tokens, as hosted registries do, and that is overloaded at times.

use std::convert::Infallible;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;

use crate::support::*;

/// Requests whose path holds `path` get `status`, with `retry_after`, for the next `times`.
struct Fault {
    path: &'static str,
    status: u16,
    retry_after: u32,
    times: u32,
}

struct Gateway {
    address: String,
    registry: Registry,
    faults: Mutex<Vec<Fault>>,
}

impl Gateway {
    async fn start() -> Arc<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let gateway = Arc::new(Self { address, registry: Registry::open().await, faults: Mutex::default() });
        let shared = gateway.clone();
        tokio::spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                let gateway = shared.clone();
                let service = hyper::service::service_fn(move |request| gateway.clone().answer(request));
                tokio::spawn(
                    hyper::server::conn::http1::Builder::new()
                        .serve_connection(TokioIo::new(socket), service),
                );
            }
        });
        gateway
    }

    async fn answer(
        self: Arc<Self>,
        request: Request<Incoming>,
    ) -> Result<Response<Full<Bytes>>, Infallible> {
        let (head, body) = request.into_parts();
        let body = body.collect().await.unwrap().to_bytes();
        let response = Response::builder();
        let (response, body) = if let Some((status, retry_after)) = self.fault(head.uri.path()) {
            (response.status(status).header("retry-after", retry_after), "not now".into())
        } else if head.uri.path() == "/token" {
            assert_has(head.uri.query().unwrap(), &["scope=repository%3Aapp%3Apull", "service=tests"]);
            (response, r#"{"token":"","access_token":"granted"}"#.into())
        } else if head.headers.get("authorization").is_none_or(|given| given != "Bearer granted") {
            let challenge = format!(r#"Bearer realm="http://{}/token",service="tests""#, self.address);
            (response.status(401).header("www-authenticate", challenge), Bytes::new())
        } else {
            let request =
                http_client().request(head.method, format!("http://{}{}", self.registry.address, head.uri));
            let (head, body) =
                Response::from(request.headers(head.headers).body(body).send().await.unwrap()).into_parts();
            return Ok(Response::from_parts(head, body.collect().await.unwrap().to_bytes().into()));
        };
        Ok(response.body(body.into()).unwrap())
    }

    fn fault(&self, path: &str) -> Option<(u16, u32)> {
        let mut faults = self.faults.lock().unwrap();
        let fault = faults.iter_mut().find(|fault| fault.times > 0 && path.contains(fault.path))?;
        fault.times -= 1;
        Some((fault.status, fault.retry_after))
    }
}

#[tokio::test]
async fn each_step_of_a_push_and_a_pull_is_tried_again_after_a_429_or_503() {
    let user = User::new();
    let gateway = Gateway::start().await;
    let hello = user.sign("hello", "hello", "").await;
    let image = format!("{}/app:1", gateway.address);
    for command in [format!("push {image} hello_s.wasm"), format!("pull {image}")] {
        let faults = [("/token", 429), ("/blobs/", 503), ("/manifests/", 429)];
        *gateway.faults.lock().unwrap() =
            faults.map(|(path, status)| Fault { path, status, retry_after: 0, times: 1 }).into();
        user.ok(format!("{command} --insecure")).await;
        assert!(gateway.faults.lock().unwrap().iter().all(|fault| fault.times == 0));
    }
    assert_eq!(std::fs::read(user.path("app.wasm")).unwrap(), std::fs::read(hello.file).unwrap());
}

#[tokio::test]
async fn the_cache_stands_in_for_a_token_service_that_is_overloaded_but_not_for_one_that_refuses() {
    let lattice = Lattice::start().await;
    let gateway = Gateway::start().await;
    let host = lattice.host(&format!("--allowed-insecure {}", gateway.address)).await;
    lattice.sign("hello", "hello", "").await;
    let image = format!("{}/app:1", gateway.address);
    lattice.ok(format!("push {image} hello_s.wasm --insecure")).await;
    let fail_with = |status| {
        *gateway.faults.lock().unwrap() = vec![Fault { path: "/token", status, retry_after: 3600, times: 99 }]
    };
    let start_and_stop = async || {
        lattice.ok(format!("start actor {image}")).await;
        lattice.ok("stop actor hello").await;
    };
    start_and_stop().await;
    for status in [429, 503] {
        fail_with(status);
        start_and_stop().await;
        assert_has(
            host.process.log(),
            &["using the cached copy", &format!("its token service answered {status}")],
        );
    }
    fail_with(401);
    assert_has(lattice.fails(format!("start actor {image}")).await, &["denied access"]);
}
