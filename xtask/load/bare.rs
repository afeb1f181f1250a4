//! What a host does, without the host, and load over NATS.
//!
//! `http PORT`, `reply NATS_PORT`, or `request`, `publish`, `commands` or `relay` with `NATS_PORT CALLERS SECONDS`.

mod streams;

use std::convert::Infallible;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use futures::StreamExt;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::task::JoinHandle;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const SUBJECT: &str = "bare";
/// As much as the benchmark's actors say to each other.
const PAYLOAD: &[u8] = &[b'x'; 106];

#[tokio::main]
async fn main() -> Result<()> {
    let words: Vec<String> = std::env::args().skip(1).collect();
    let nats = |port: &str| async_nats::connect(format!("127.0.0.1:{port}"));
    match words.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["http", port] => http(port.parse()?).await,
        ["reply", port] => reply(nats(port).await?).await,
        ["request", port, callers, seconds] => {
            request(nats(port).await?, callers.parse()?, seconds.parse()?).await
        }
        ["publish", port, callers, seconds] => {
            streams::publish(nats(port).await?, callers.parse()?, seconds.parse()?).await
        }
        ["commands", port, callers, seconds] => {
            streams::commands(nats(port).await?, "cc.commands.account", callers.parse()?, seconds.parse()?)
                .await
        }
        ["relay", port, callers, seconds] => {
            streams::relay(nats(port).await?).await?;
            streams::commands(nats(port).await?, streams::QUEUE, callers.parse()?, seconds.parse()?).await
        }
        _ => bail!("expected http, reply, request, publish, commands or relay, with their arguments"),
    }
}

async fn http(port: u16) -> Result<()> {
    let listener = tokio::net::TcpListener::bind(("127.0.0.1", port)).await?;
    loop {
        let (stream, _) = listener.accept().await?;
        stream.set_nodelay(true)?;
        let hello =
            service_fn(async |_| Ok::<_, Infallible>(hyper::Response::new("Hello from hyper!\n".to_owned())));
        tokio::spawn(
            hyper::server::conn::http1::Builder::new().serve_connection(TokioIo::new(stream), hello),
        );
    }
}

async fn reply(nats: async_nats::Client) -> Result<()> {
    let mut requests = nats.subscribe(SUBJECT).await?;
    while let Some(async_nats::Message { reply: Some(subject), payload, .. }) = requests.next().await {
        nats.publish(subject, payload).await?;
    }
    Ok(())
}

async fn request(nats: async_nats::Client, callers: usize, seconds: u64) -> Result<()> {
    let caller = || {
        let nats = nats.clone();
        async move || nats.request(SUBJECT, PAYLOAD.into()).await.is_ok()
    };
    measure((0..callers).map(|_| tokio::spawn(repeat(caller(), seconds))), seconds).await
}

/// The time of each call in microseconds, and how many failed.
async fn repeat(mut call: impl AsyncFnMut() -> bool, seconds: u64) -> (Vec<u128>, u32) {
    let end = Instant::now() + Duration::from_secs(seconds);
    let mut times = Vec::new();
    let mut errors = 0;
    while let Some(start) = Some(Instant::now()).filter(|now| *now < end) {
        errors += u32::from(!call().await);
        times.push(start.elapsed().as_micros());
    }
    (times, errors)
}

/// Prints the same line of JSON as the benchmark has `wrk` print.
async fn measure(callers: impl Iterator<Item = JoinHandle<(Vec<u128>, u32)>>, seconds: u64) -> Result<()> {
    let outcomes = futures::future::try_join_all(callers).await?;
    let (times, errors): (Vec<Vec<u128>>, Vec<u32>) = outcomes.into_iter().unzip();
    let mut times = times.concat();
    let errors = errors.iter().sum::<u32>();
    times.sort();
    let rate = times.len() as u64 / seconds;
    let [p50, p99] = [50, 99].map(|percent| times[times.len() * percent / 100]);
    println!(r#"{{"rate": {rate}, "p50": {p50}, "p99": {p99}, "errors": {errors}}}"#);
    Ok(())
}
