//! Many connections, slow ones, and a machine that is short of descriptors or of address space.

mod redis;
mod shares;

use futures::future::join_all;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::support::*;

/// A host under the system's `limits`, and the URL of a probe on it.
async fn site(lattice: &Lattice, limits: &str, flags: &str) -> (Host, String) {
    let host = Host::start(
        lattice.confined(limits, &format!("host --allow-file-load --call-timeout-ms 60000 {flags}")),
    )
    .await;
    let probe = lattice.sign("probe", "probe", "-q").await;
    lattice.scale(&host, &probe, 1000).await;
    let url = lattice.serve(&host, &probe.key).await;
    (host, url)
}

async fn begin(url: &str, bytes: &[u8]) -> TcpStream {
    let mut stream = in_time(TcpStream::connect(url.trim_start_matches("http://"))).await.unwrap();
    let _ = stream.write_all(bytes).await;
    stream
}

/// What arrives until the host closes or resets the connection.
async fn rest(mut stream: TcpStream) -> String {
    let mut bytes = Vec::new();
    let _ = in_time(stream.read_to_end(&mut bytes)).await;
    String::from_utf8_lossy(&bytes).into_owned()
}

#[tokio::test]
async fn ten_thousand_slow_clients_leave_room_for_a_quick_one() {
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).unwrap();
    let lattice = Lattice::start().await;
    let (host, url) = site(&lattice, "--nofile=14000", "--max-idle-ms 600000").await;
    let mut crowd = Vec::new();
    for _ in 0..10_000 {
        crowd.push(begin(&url, b"GET /say/late HTTP/1.0\r\nhost:").await);
    }
    assert_eq!(get(format!("{url}/say/quick")).await, (200, "quick".into()));
    for mut slow in crowd.drain(..).step_by(1000) {
        slow.write_all(b" a\r\n\r\n").await.unwrap();
        assert_has(rest(slow).await, &[" 200 ", "late"]);
    }
    assert!(host.process.peak_memory() < 500 << 20, "{}", host.process.peak_memory());
}

#[tokio::test]
async fn slow_and_oversized_requests_are_ended() {
    let lattice = Lattice::start().await;
    let (_host, url) = site(&lattice, "", "--max-idle-ms 1000 --max-slow-client-ms 1000").await;
    let long = format!("a: {}\r\n", "x".repeat(70_000));
    let many = "a: b\r\n".repeat(101);
    let cases = [
        (String::new(), &[][..]),
        ("GET / HTTP/1.1\r\n".to_owned(), &[]),
        (
            "POST /mirror HTTP/1.1\r\ncontent-length: 9\r\n\r\nhalf".to_owned(),
            &[" 408 ", "--max-slow-client-ms"],
        ),
        (format!("GET / HTTP/1.1\r\n{long}"), &[" 431 "]),
        (format!("GET / HTTP/1.1\r\n{many}\r\n"), &[" 431 "]),
    ];
    join_all(
        cases.map(async |(request, parts)| {
            assert_has(rest(begin(&url, request.as_bytes()).await).await, parts)
        }),
    )
    .await;
}

#[tokio::test]
async fn connections_leave_descriptors_for_commands() {
    let lattice = Lattice::start().await;
    let (host, url) = site(&lattice, "--nofile=128", "--max-idle-ms 600000").await;
    let mut crowd = Vec::new();
    for _ in 0..200 {
        crowd.push(begin(&url, b"").await);
    }
    assert_has(rest(crowd.pop().unwrap()).await, &[" 503 ", "64 (--max-connections)"]);
    lattice.run(&host, "hello", "hello", "-q").await;
    drop(crowd);
    assert_eq!(get_when_ready(format!("{url}/say/x")).await, "x");
}

#[tokio::test]
async fn a_host_that_has_run_out_of_descriptors_recovers() {
    let lattice = Lattice::start().await;
    let (host, url) = site(&lattice, "--nofile=128", "--max-connections 1000").await;
    let crowd = join_all((0..200).map(|_| begin(&url, b""))).await;
    host.process.prints("cannot accept an HTTP connection").await;
    assert_eq!(lattice.request("ping.hosts", "").await["id"], host.id);
    drop(crowd);
    assert_eq!(get_when_ready(format!("{url}/say/x")).await, "x");
    lattice.run(&host, "hello", "hello", "-q").await;
}

#[tokio::test]
async fn a_host_runs_in_a_gigabyte_of_address_space() {
    let lattice = Lattice::start().await;
    let (host, url) = site(&lattice, "--as=1073741824", "").await;
    assert_has(host.process.log(), &["the instance pool cannot be reserved"]);
    let component = lattice.run(&host, "component", "component", "-q").await;
    assert_eq!(get(format!("{}/env", lattice.link(&component.key).await)).await.0, 200);
    let greedy = join_all((0..100).map(|_| get(format!("{url}/hoard/100")))).await;
    assert!(greedy.iter().all(|(status, _)| matches!(status, 200 | 503)), "{greedy:?}");
    assert_eq!(get(format!("{url}/hoard/100")).await, (200, "100".into()));
}

#[tokio::test]
async fn an_idle_connection_is_kept_for_longer_than_load_balancers_keep_theirs() {
    let limits = User::new().ok("limits").await;
    let idle = limits["limits"].as_array().unwrap().iter().find(|limit| limit["flag"] == "max-idle-ms");
    assert!(idle.unwrap()["value"].as_u64().unwrap() > 60_000);
}
