//! What the tests stand on.

mod apps;
mod archive;
mod backup;
mod bound;
mod browser;
mod certificates;
mod chat;
mod cluster;
mod lattice;
mod nats;
mod peer;
mod process;
mod redis;
mod registry;
mod user;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

pub use apps::{example_manifest, oam, version};
pub use archive::{Archive, CONTRACT, is_gone};
pub use backup::Snapshot;
pub use bound::Bound;
pub use browser::Browser;
pub use certificates::Certificate;
pub use chat::Chat;
pub use cluster::cluster;
pub use lattice::{Host, Lattice};
pub use nats::Nats;
pub use peer::{Events, MockActor};
pub use process::Process;
pub use redis::Redis;
pub use registry::Registry;
pub use user::{Actor, User};

/// How long anything may take before a test gives up. No test depends on its being short.
pub const PATIENCE: Duration = Duration::from_secs(60);
pub const HTTPSERVER: &str = "VAG3QITQQ2ODAOWB5TTQSDJ53XK3SHBEIFNK4AYJ5RKAX2UNSCAPHA5M";

fn prepared(path: &str) -> PathBuf {
    let path = Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name(path);
    assert!(path.exists(), "{} is missing: run the tests with `cargo xtask test`", path.display());
    path
}

pub fn tool(name: &str) -> PathBuf {
    prepared(&format!("tools/{name}"))
}

/// An example provider, or a program that is built on crates of the wasmCloud project.
pub fn program(name: &str) -> PathBuf {
    prepared(&format!("debug/{name}"))
}

/// An unsigned example or test guest.
pub fn guest(name: &str) -> Vec<u8> {
    let example = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("guests/{name}.wasm"));
    let component = prepared("components").join(format!("{name}.wasm"));
    let built = || prepared(&format!("guests/wasm32-unknown-unknown/release/{name}.wasm"));
    std::fs::read([example, component].into_iter().find(|file| file.exists()).unwrap_or_else(built)).unwrap()
}

/// Polls until `check` gives something.
pub async fn eventually<T>(what: &str, mut check: impl AsyncFnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = check().await {
            return found;
        }
        assert!(started.elapsed() < PATIENCE, "gave up waiting for {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

pub async fn in_time<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, work).await.expect("gave up waiting")
}

pub fn http_client() -> reqwest::Client {
    reqwest::Client::builder().no_proxy().tls_certs_only([]).timeout(PATIENCE).build().unwrap()
}

/// A client that speaks HTTP/2 without TLS.
pub fn http2_client() -> reqwest::Client {
    let client = reqwest::Client::builder().no_proxy().tls_certs_only([]).timeout(PATIENCE);
    client.http2_prior_knowledge().build().unwrap()
}

/// The status and body of a GET.
pub async fn get(url: impl AsRef<str>) -> (u16, String) {
    let response = http_client().get(url.as_ref()).send().await.unwrap();
    (response.status().as_u16(), response.text().await.unwrap())
}

/// The status and body of a POST.
pub async fn post(url: impl AsRef<str>, body: impl Into<Vec<u8>>) -> (u16, String) {
    let response = http_client().post(url.as_ref()).body(body.into()).send().await.unwrap();
    (response.status().as_u16(), response.text().await.unwrap())
}

/// Bytes in which a block that is lost, repeated or moved shows.
pub fn noise(size: usize) -> Vec<u8> {
    (0..size as u64).map(|place| (place.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as u8).collect()
}

/// Waits until a GET gives 200, and gives its body.
pub async fn get_when_ready(url: impl AsRef<str>) -> String {
    let succeeds = async || {
        http_client().get(url.as_ref()).send().await.ok()?.error_for_status().ok()?.text().await.ok()
    };
    eventually(url.as_ref(), succeeds).await
}

pub async fn is_listening(address: &str) -> bool {
    tokio::net::TcpStream::connect(address.trim_start_matches("http://")).await.is_ok()
}

/// A port that is free, and that the system will not hand to anyone who asks for "any".
pub fn free_port() -> u16 {
    static NEXT: std::sync::atomic::AtomicU16 = std::sync::atomic::AtomicU16::new(0);
    loop {
        let port = 20_000
            + (std::process::id() % 100) as u16 * 100
            + NEXT.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
        if std::net::TcpListener::bind(("127.0.0.1", port)).is_ok() {
            return port;
        }
    }
}

#[track_caller]
pub fn assert_has(text: impl AsRef<str>, parts: &[&str]) {
    for part in parts {
        assert!(text.as_ref().contains(part), "expected {part:?} in:\n{}", text.as_ref());
    }
}

#[track_caller]
pub fn text(value: &serde_json::Value) -> String {
    value.as_str().unwrap_or_else(|| panic!("{value} is not a string")).to_owned()
}
