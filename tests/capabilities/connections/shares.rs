//! One link is flooded until a pool of the host refuses it, and another link is still served.

use tokio::net::TcpListener;
use tokio::task::JoinSet;

use super::{begin, rest, site};
use crate::support::*;

/// The URL of a further probe on `host`, on a port of its own.
async fn bystander(lattice: &Lattice, host: &Host) -> String {
    lattice.link(&lattice.run(host, "probe", "bystander", "-q").await.key).await
}

/// A component that takes many calls at once, and its URL.
async fn component(lattice: &Lattice, host: &Host) -> (Actor, String) {
    let actor = lattice.sign("component", "component", "-q -c wasmcloud:httpclient").await;
    lattice.scale(host, &actor, 100).await;
    let url = lattice.link(&actor.key).await;
    (actor, url)
}

/// A POST that lacks the last of its `size` bytes.
fn stalled_upload(host: &str, size: usize) -> Vec<u8> {
    let head = format!("POST /say/x HTTP/1.1\r\nhost: {host}\r\ncontent-length: {size}\r\n\r\n");
    [head.into_bytes(), vec![0; size - 1]].concat()
}

#[tokio::test]
async fn stalled_uploads_to_one_link_leave_room_for_another() {
    let lattice = Lattice::start().await;
    let (host, flooded) = site(&lattice, "", "--max-held-bodies 16MiB --max-slow-client-ms 600000").await;
    let other = bystander(&lattice, &host).await;
    let mut uploads = Vec::new();
    for _ in 0..18 {
        uploads.push(begin(&flooded, &stalled_upload("a", 1 << 20)).await);
    }
    let try_post =
        async || http_client().post(format!("{flooded}/say/x")).body(noise(50_000)).send().await.ok();
    let refusal = eventually("a refusal", async || {
        uploads.push(begin(&flooded, &stalled_upload("a", 40_000)).await);
        try_post().await.filter(|response| response.status() == 503)?.text().await.ok()
    });
    assert_has(refusal.await, &["request bodies would pass this link's share of 16 MiB (--max-held-bodies)"]);
    assert_eq!(post(format!("{other}/say/x"), noise(50_000)).await, (200, "x".into()));
    assert_eq!(get(format!("{flooded}/say/bodiless")).await.0, 200);
    drop(uploads);
    eventually("room", async || try_post().await.filter(|response| response.status() == 200)).await;
}

#[tokio::test]
async fn unread_responses_of_one_link_leave_room_for_another() {
    let lattice = Lattice::start().await;
    let (host, other) = site(&lattice, "", "--max-held-bodies 2MiB").await;
    let (_, flooded) = component(&lattice, &host).await;
    let mut unread = Vec::new();
    let refusal = eventually("a refusal", async || {
        unread.push(http_client().get(format!("{flooded}/drip/2/600000")).send().await.unwrap());
        unread.pop_if(|response| response.status() == 503)
    });
    assert_has(refusal.await.text().await.unwrap(), &["unread responses would pass this link's share"]);
    assert_eq!(get(format!("{other}/repeat/50000")).await.0, 200);
}

#[tokio::test]
async fn the_connections_of_one_link_leave_room_for_another_on_its_port() {
    let lattice = Lattice::start().await;
    let (host, url) = site(&lattice, "", "--max-connections 64 --max-slow-client-ms 600000").await;
    let flooded = lattice.run(&host, "probe", "flooded", "-q").await;
    let port = url.rsplit(':').next().unwrap();
    lattice
        .ok(format!("link put {} httpserver wasmcloud:httpserver PORT={port} HOST=flooded", flooded.key))
        .await;
    let mut clients = Vec::new();
    let refusal = eventually("a refusal", async || {
        // Each client keeps its connection open after its response.
        let client = http_client();
        let response = client.get(format!("{url}/say/x")).header("host", "flooded").send().await.unwrap();
        clients.push(client);
        let status = response.status();
        Some(response.text().await.unwrap()).filter(|_| status == 503)
    });
    assert_has(refusal.await, &["connections would pass this link's share of 64 (--max-connections)"]);
    assert_has(rest(begin(&url, &stalled_upload("flooded", 1)).await).await, &[" 503 "]);
    assert_eq!(get(format!("{url}/say/x")).await, (200, "x".into()));
}

#[tokio::test]
async fn silent_connections_to_one_port_leave_room_for_another() {
    let lattice = Lattice::start().await;
    let (host, flooded) = site(&lattice, "", "--max-connections 64 --max-idle-ms 600000").await;
    let other = bystander(&lattice, &host).await;
    let mut crowd = Vec::new();
    for _ in 0..100 {
        crowd.push(begin(&flooded, b"").await);
    }
    assert_has(rest(crowd.pop().unwrap()).await, &[" 503 ", "this port's share"]);
    assert_eq!(get(format!("{other}/say/x")).await, (200, "x".into()));
}

#[tokio::test]
async fn the_outgoing_connections_of_one_link_leave_room_for_another() {
    let lattice = Lattice::start().await;
    let (host, other) = site(&lattice, "", "--max-connections 32").await;
    let (actor, url) = component(&lattice, &host).await;
    lattice.provide(&host, "httpclient", &actor, "").await;
    let silent = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("{url}/fetch/{}/", silent.local_addr().unwrap());
    let client = http2_client();
    let mut requests = JoinSet::new();
    let mut held = Vec::new();
    let refusal = loop {
        requests.spawn(client.get(&url).send());
        tokio::select! {
            connection = in_time(silent.accept()) => held.push(connection),
            Some(response) = requests.join_next() => break response.unwrap().unwrap(),
        }
    };
    assert_has(refusal.text().await.unwrap(), &["share of 32 (--max-connections)"]);
    assert_eq!(get(format!("{other}/say/x")).await, (200, "x".into()));
}
