//! The bytes that the client sends, for classic actors and for components.

use std::time::Instant;

use espalier_contracts::httpclient::{REQUEST, Request};
use espalier_protocol::stream::{self, OUTGOING, Part, RequestHead, Streams};
use espalier_protocol::{Call, Entity};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

use crate::support::*;

const ANSWER: &str = "HTTP/1.1 200 OK\r\nconnection: close, x-hop\r\nx-hop: 1\r\nkeep-alive: timeout=5\r\n\
                      transfer-encoding: chunked\r\nx-kept: 1\r\n\r\n0\r\n\r\n";
const HOP_BY_HOP: [(&str, &str); 7] = [
    ("connection", "x-hop"),
    ("x-hop", "1"),
    ("keep-alive", "timeout=5"),
    ("proxy-connection", "close"),
    ("proxy-authorization", "Basic x"),
    ("te", "gzip"),
    ("upgrade", "websocket"),
];
/// A method and a target, and what follows `Host` in the request that is made of them.
const CASES: [(&str, &str, &str); 5] = [
    ("GET", "/a/../b/%2e%2e/d?q='x'", ""),
    ("GET", "?a=1", ""),
    ("DELETE", "//a/./b", ""),
    ("POST", "/", "content-length: 0\r\n"),
    ("PUT", "/", "content-length: 0\r\n"),
];

struct Server {
    listener: TcpListener,
    address: String,
}

impl Server {
    async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        Self { address: listener.local_addr().unwrap().to_string(), listener }
    }

    /// Reads a request up to `end`, and gives `answer`.
    async fn take(&self, end: &str, answer: &str) -> String {
        let (mut connection, _) = in_time(self.listener.accept()).await.unwrap();
        let mut heard = Vec::new();
        while !heard.ends_with(end.as_bytes()) {
            assert_ne!(in_time(connection.read_buf(&mut heard)).await.unwrap(), 0);
        }
        connection.write_all(answer.as_bytes()).await.unwrap();
        String::from_utf8(heard).unwrap()
    }

    /// Takes one request, which must be exactly that of `case`, in whatever order of headers.
    async fn expect(&self, (method, target, more): (&str, &str, &str)) {
        let root = if target.starts_with('?') { "/" } else { "" };
        let expected = format!("{method} {root}{target} HTTP/1.1\r\nhost: {}\r\n{more}\r\n", self.address);
        let heard = self.take("\r\n\r\n", ANSWER).await;
        let [heard, expected] =
            [&heard, &expected].map(|head| head.lines().collect::<std::collections::BTreeSet<_>>());
        assert_eq!(heard, expected);
    }
}

/// Makes a component's request whose body has the `parts`, and gives the response's head.
async fn send_streamed(client: &Bound, head: RequestHead, parts: Vec<Part>) -> Part {
    let (writer, request) = stream::channel();
    parts.into_iter().for_each(|part| writer.try_send(part).unwrap());
    let (response, mut reader) = stream::channel();
    let origin = Entity::actor(&client.link.actor_id).into();
    let mut call =
        Call::new(origin, client.link.provider().into(), OUTGOING, head.encode(), Instant::now() + PATIENCE);
    call.streams = Some(Streams { request: Some(request), response });
    client.binding.call(call).await.unwrap();
    reader.recv().await.unwrap()
}

fn head(method: &str, server: &Server, target: &str) -> RequestHead {
    let mut head = RequestHead::default();
    head.method = method.into();
    head.scheme = "http".into();
    head.authority.clone_from(&server.address);
    head.target = target.into();
    head.headers.extend(
        HOP_BY_HOP.map(|(name, value)| {
            (name.parse::<hyper::header::HeaderName>().unwrap(), value.parse().unwrap())
        }),
    );
    head
}

#[tokio::test]
async fn a_classic_request_goes_out_as_it_was_written() {
    let client = Bound::new("httpclient", 0, &[]).await;
    let server = Server::start().await;
    for case @ (method, target, _) in CASES {
        let request = Request::new(method, &format!("http://{}{target}#fragment", server.address));
        let request = HOP_BY_HOP.iter().fold(request, |request, (name, value)| request.header(name, value));
        let (response, ()) = tokio::join!(client.ok(REQUEST, request), server.expect(case));
        assert_eq!(response.header.keys().collect::<Vec<_>>(), ["x-kept"]);
    }
}

#[tokio::test]
async fn a_components_request_goes_out_as_it_was_written() {
    let client = Bound::new("httpclient", 0, &[]).await;
    let server = Server::start().await;
    for case @ (method, target, _) in CASES {
        let sent = send_streamed(&client, head(method, &server, target), vec![Part::end()]);
        let (Part::Head(200, headers), ()) = tokio::join!(sent, server.expect(case)) else { panic!() };
        assert_eq!(headers.keys().collect::<Vec<_>>(), ["x-kept"]);
    }
    let sent = send_streamed(&client, head("POST", &server, "/"), vec![Part::Data("hi".into()), Part::end()]);
    let (_, heard) = tokio::join!(sent, server.take("0\r\n\r\n", ANSWER));
    assert_has(heard, &["transfer-encoding: chunked", "2\r\nhi\r\n"]);
    // A guest that writes nothing until it has the response still gets one.
    tokio::join!(
        send_streamed(&client, head("POST", &server, "/"), Vec::new()),
        server.take("\r\n\r\n", ANSWER)
    );
}

#[tokio::test]
async fn a_real_component_passes_a_path_on_unchanged() {
    let user = User::new();
    let server = Server::start().await;
    user.write("component.wasm", guest("component"));
    let process = Process::spawn(&mut user.wash("run --address 127.0.0.1:0 component.wasm"));
    let url = process.prints("Serving ").await;
    let mut client = tokio::net::TcpStream::connect(&url[7..]).await.unwrap();
    let request = format!("GET /fetch/{}/a/../b/%2e%2e/'d' HTTP/1.1\r\nhost: a\r\n\r\n", server.address);
    client.write_all(request.as_bytes()).await.unwrap();
    server.expect(("GET", "/a/../b/%2e%2e/'d'", "")).await;
}

#[tokio::test]
async fn a_redirect_keeps_a_body_only_if_it_says_so_and_credentials_only_on_their_origin() {
    let client = Bound::new("httpclient", 0, &[]).await;
    let first = Server::start().await;
    let second = Server::start().await;
    let redirect =
        |status: u16, to: &str| format!("HTTP/1.1 {status} \r\nlocation: {to}\r\nconnection: close\r\n\r\n");
    let request = Request::new("POST", &format!("http://ada:a%20b@{}/a/b", first.address))
        .header("cookie", "a=1")
        .header("content-type", "text/plain")
        .body("hi");
    let servers = async {
        first.take("hi", &redirect(307, "../c?q='x'")).await;
        let again = first.take("hi", &redirect(302, &format!("http://{}/d", second.address))).await;
        assert_has(again, &["POST /c?q='x' ", "authorization: Basic YWRhOmEgYg==", "cookie: a=1"]);
        second.expect(("GET", "/d", "")).await;
    };
    assert_eq!(tokio::join!(client.ok(REQUEST, request), servers).0.status_code, 200);

    let endless = async {
        for _ in 0..11 {
            first.take("\r\n\r\n", &redirect(301, "/")).await;
        }
    };
    let request = Request::new("GET", &format!("http://{}", first.address));
    assert_has(tokio::join!(client.fails(REQUEST, request), endless).0, &["more redirects than 10"]);
}
