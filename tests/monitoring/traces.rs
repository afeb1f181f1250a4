//! Traces, as an OTLP endpoint receives them.

mod grpc;

use std::convert::Infallible;
use std::sync::{Arc, Mutex};

use futures::StreamExt;
use http_body_util::{BodyExt, Full};
use hyper_util::rt::TokioIo;
use rustix::process::Signal;
use serde_json::Value;
use tokio::net::TcpListener;

use crate::support::*;

const TRACE: &str = "0af7651916cd43dd8448eb211c80319c";
const PARENT: &str = "b7ad6b7169203331";
const STATE: &str = "one=1,two=2";

/// An HTTP server, and the requests that it has had.
async fn listener() -> (String, Arc<Mutex<Vec<hyper::Request<bytes::Bytes>>>>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let heard = Arc::<Mutex<Vec<_>>>::default();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let requests = heard.clone();
    let take = move |request: hyper::Request<hyper::body::Incoming>| {
        let requests = requests.clone();
        let (head, body) = request.into_parts();
        async move {
            let body = body.collect().await.unwrap().to_bytes();
            requests.lock().unwrap().push(hyper::Request::from_parts(head, body));
            Ok::<_, Infallible>(hyper::Response::new(Full::<bytes::Bytes>::default()))
        }
    };
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            let service = hyper::service::service_fn(take.clone());
            tokio::spawn(
                hyper::server::conn::http1::Builder::new().serve_connection(TokioIo::new(socket), service),
            );
        }
    });
    (url, heard)
}

/// The values of the field `number` of a message in Protocol Buffers, where it has a length.
fn fields(mut message: &[u8], number: u64) -> Vec<&[u8]> {
    let varint = |bytes: &mut &[u8]| {
        let digits = bytes.split_off(..=bytes.iter().position(|byte| byte & 0x80 == 0).unwrap()).unwrap();
        digits.iter().rev().fold(0, |value, byte| value << 7 | u64::from(byte & 0x7f))
    };
    let mut found = Vec::new();
    while !message.is_empty() {
        let key = varint(&mut message);
        let size = match key & 7 {
            0 => {
                varint(&mut message);
                0
            }
            1 => 8,
            2 => varint(&mut message),
            _ => 4,
        };
        found.extend(message.split_off(..size as usize).filter(|_| key == number << 3 | 2));
    }
    found
}

struct Span {
    trace: String,
    id: String,
    parent: String,
    state: String,
    name: String,
    resource: String,
}

fn spans(export: &[u8]) -> Vec<Span> {
    let mut all = Vec::new();
    for resource in fields(export, 1) {
        for span in fields(resource, 2).into_iter().flat_map(|scope| fields(scope, 2)) {
            let [trace, id, parent] =
                [1, 2, 4].map(|number| data_encoding::HEXLOWER.encode(&fields(span, number).concat()));
            let [name, resource] = [fields(span, 5), fields(resource, 1)]
                .map(|text| String::from_utf8_lossy(text[0]).into_owned());
            let state = String::from_utf8(fields(span, 3).concat()).unwrap();
            all.push(Span { trace, id, parent, state, name, resource });
        }
    }
    all
}

async fn traced(request: reqwest::RequestBuilder, flags: &str) -> u16 {
    request
        .header("traceparent", format!("00-{TRACE}-{PARENT}-{flags}"))
        .header("tracestate", "one=1")
        .header("tracestate", "two=2")
        .send()
        .await
        .unwrap()
        .status()
        .as_u16()
}

#[tokio::test]
async fn one_trace_follows_a_chat_message_across_two_hosts() {
    let (collector, exports) = listener().await;
    let mut chat =
        Chat::start(&format!("--otel-traces-exporter otlp --otel-exporter-otlp-endpoint {collector}")).await;
    let mut relayed = chat.lattice.subscribe("rtchat.messages").await;
    chat.lattice.inventory(&chat.back).await;
    let say = || {
        http_client().post(format!("{}/messages", chat.url)).body(r#"{"user_name":"Ada","body":"hunter2"}"#)
    };
    assert_eq!((traced(say(), "01").await, traced(say(), "00").await), (200, 200));
    // By now, calls go straight to the other host.
    futures::future::join_all((0..20).map(|_| say().send())).await;
    let heard = in_time(relayed.next()).await.unwrap().headers.unwrap();
    for host in [&mut chat.front, &mut chat.back] {
        host.process.signal(Signal::TERM);
        host.process.exit().await;
    }

    let exports = exports.lock().unwrap();
    assert!(exports.iter().all(
        |export| export.uri() == "/v1/traces" && !export.body().windows(7).any(|word| word == b"hunter2")
    ));
    let all: Vec<Span> = exports.iter().flat_map(|export| spans(export.body())).collect();
    // Each span, as its depth below `root`, its host and its name.
    let tree = |trace: &str, root: &str| {
        let line = |span: &Span| {
            let above =
                std::iter::successors(Some(span), |span| all.iter().find(|other| other.id == span.parent));
            let path: Vec<&Span> = above.collect();
            assert_eq!(path.last().unwrap().parent, root, "{}", span.name);
            let host = if span.resource.contains(&chat.front.id) { "front" } else { "back" };
            format!("{} {host} {}", path.len(), span.name)
        };
        let mut lines: Vec<String> = all.iter().filter(|span| span.trace == trace).map(line).collect();
        lines.sort();
        lines
    };
    let expected = [
        "1 front wasmcloud:httpserver HttpServer.HandleRequest",
        "2 front http HttpServer.HandleRequest",
        "3 back http HttpServer.HandleRequest",
        "4 back api Api.Submit",
        "5 back chatlog Chatlog.Write",
        "5 back nats Channel.Relay",
        "6 back wasmcloud:keyvalue KeyValue.ListAdd",
        "6 back wasmcloud:messaging Messaging.Publish",
    ];
    assert_eq!(tree(TRACE, PARENT), expected);
    let roots: Vec<&Span> = all.iter().filter(|span| span.parent.is_empty()).collect();
    assert_eq!(roots.len(), 20);
    roots.iter().for_each(|root| assert_eq!(tree(&root.trace, ""), expected));
    let publish = all.iter().find(|span| span.trace == TRACE && span.name.ends_with("Publish")).unwrap();
    assert_has(&all.iter().find(|span| span.id == publish.parent).unwrap().name, &["Channel.Relay"]);
    assert_eq!(heard.get("traceparent").unwrap().as_str(), format!("00-{TRACE}-{}-01", publish.id));
    assert_eq!(heard.get("tracestate").unwrap().as_str(), STATE);
    assert!(all.iter().all(|span| span.state == if span.trace == TRACE { STATE } else { "" }));
}

#[tokio::test]
async fn json_logs_carry_the_trace_and_a_silent_collector_holds_up_no_call() {
    let lattice = Lattice::start().await;
    let silent = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let mut command =
        lattice.wash("host --allow-file-load --enable-structured-logging --call-timeout-ms 60000");
    command
        .env("OTEL_EXPORTER_OTLP_ENDPOINT", format!("http://user:hunter2@{}", silent.local_addr().unwrap()));
    command.envs([
        ("OTEL_BSP_MAX_QUEUE_SIZE", "8"),
        ("OTEL_BSP_SCHEDULE_DELAY", "10"),
        ("OTEL_EXPORTER_OTLP_TIMEOUT", "600000"),
    ]);
    let host = Host::start(command).await;
    let url = lattice.serve(&host, &lattice.run(&host, "probe", "probe", "-q").await.key).await;
    assert_eq!(traced(http_client().get(format!("{url}/log/marker")), "01").await, 200);
    let stuck = in_time(silent.accept()).await;
    for _ in 0..100 {
        assert_eq!(get(format!("{url}/say/hi")).await.0, 200);
    }
    get(format!("{url}/fail/on-purpose")).await;
    let trace_of = |marker: &str| {
        let log = host.process.log();
        let line: Value =
            serde_json::from_str(log.lines().find(|line| line.contains(marker)).unwrap()).unwrap();
        text(&line["span"]["trace_id"])
    };
    assert_eq!((trace_of("marker"), trace_of("on-purpose").len()), (TRACE.to_owned(), 32));
    drop((stuck, silent));
    host.process.prints("dropping spans").await;
    assert!(!host.process.log().contains("hunter2"));
}

#[tokio::test]
async fn a_host_that_exports_nothing_still_passes_a_trace_on() {
    let lattice = Lattice::start().await;
    let host = lattice.host("").await;
    let probe = lattice.run(&host, "probe", "probe", "-g").await;
    lattice.provide(&host, "messaging", &probe, "SUBSCRIPTION=in").await;
    let mut headers = async_nats::HeaderMap::new();
    let header = format!("00-{TRACE}-{PARENT}-01");
    headers.insert("Traceparent", header.as_str());
    headers.insert("Tracestate", STATE);
    let reply = lattice.connection.exchange(
        "in".into(),
        headers,
        "say/hi".into(),
        std::time::Instant::now() + PATIENCE,
    );
    let passed = reply.await.unwrap().headers.unwrap();
    assert_eq!(
        ["traceparent", "tracestate"].map(|name| passed.get(name).unwrap().as_str()),
        [&header, STATE]
    );
}

#[tokio::test]
async fn a_traces_state_follows_signed_and_direct_calls_to_an_outgoing_request() {
    let lattice = Lattice::start().await;
    let (server, requests) = listener().await;
    let front = lattice.host("").await;
    let back = lattice.host("").await;
    let component = lattice.run(&back, "component", "component", "-q -c wasmcloud:httpclient").await;
    lattice.provide(&front, "httpclient", &component, "").await;
    let url = format!("{}/fetch/{}/", lattice.serve(&front, &component.key).await, &server[7..]);
    for _ in 0..20 {
        assert_eq!(traced(http_client().get(&url), "01").await, 200);
        assert_eq!(requests.lock().unwrap().pop().unwrap().headers()["tracestate"], STATE);
    }
    http_client().get(&url).header("tracestate", STATE).send().await.unwrap();
    assert!(!requests.lock().unwrap().pop().unwrap().headers().contains_key("tracestate"));
}
