//! Calls in flight finish, whatever is being stopped.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::process::Signal;
use serde_json::json;
use tokio::io::AsyncWriteExt;

use crate::support::*;

#[tokio::test]
async fn scaling_to_zero_waits_for_calls_in_flight() {
    let lattice = Lattice::start().await;
    let host = lattice.host("").await;
    let mut mock = MockActor::on(&lattice).await;
    let probe = lattice.run(&host, "probe", "probe", "-q -a probe").await;
    let url = lattice.serve(&host, &probe.key).await;
    let held = tokio::spawn(get(format!("{url}/then/{}/call/probe/say/itself", mock.key)));
    let release = mock.hold().await;

    let scaled = lattice.subscribe("wasmbus.evt.default.actor_scaled").await;
    lattice.request(&format!("cmd.{}.scale", host.id), json!({ "actor_id": probe.key, "count": 0 })).await;
    assert_eq!(lattice.inventory(&host).await["actors"], json!([]));
    assert!(lattice.heard(scaled).await.is_empty(), "it was reported as stopped while a call was running");

    let mut events = Events::of(&lattice).await;
    release.await;
    assert_eq!(held.await.unwrap(), (200, "itself".into()));
    assert_eq!(events.next("actor_scaled").await["max_instances"], 0);
    assert_eq!(get(format!("{url}/say")).await.0, 503);
}

#[tokio::test]
async fn sigterm_lets_local_and_remote_calls_finish() {
    let lattice = Lattice::start().await;
    let mut host = lattice.host("").await;
    let mut mock = MockActor::on(&lattice).await;
    let probe = lattice.run(&host, "probe", "probe", "-q").await;
    lattice.scale(&host, &probe, 2).await;
    let url = lattice.serve(&host, &probe.key).await;
    let local = tokio::spawn(get(format!("{url}/call/{}", mock.key)));
    let remote = tokio::spawn(User::output(
        lattice.wash(&format!(r#"call probe Probe.Do "call/{}" -t 60000"#, mock.key)),
    ));
    let releases = [mock.hold().await, mock.hold().await];

    host.process.signal(Signal::TERM);
    eventually("the port to close", async || (!is_listening(&url).await).then_some(())).await;
    assert!(host.process.is_running());
    futures::future::join_all(releases).await;
    assert_eq!(local.await.unwrap(), (200, "released".into()));
    assert_eq!(remote.await.unwrap().stdout, b"released\n");
    assert!(host.process.exit().await.success());
}

#[tokio::test]
async fn a_stop_command_abandons_calls_after_its_timeout() {
    let lattice = Lattice::start().await;
    let mut host = lattice.host("--call-timeout-ms 600000").await;
    let mut mock = MockActor::on(&lattice).await;
    let probe = lattice.run(&host, "probe", "probe", "-q").await;
    let held = tokio::spawn(
        http_client().get(format!("{}/call/{}", lattice.serve(&host, &probe.key).await, mock.key)).send(),
    );
    let _never_released = mock.hold().await;
    lattice.ok(format!("stop host {} --host-timeout 50", host.id)).await;
    assert!(host.process.exit().await.success());
    assert!(held.await.unwrap().is_err());
}

#[tokio::test]
async fn a_client_that_hangs_up_does_not_stop_the_actor_half_way() {
    let lattice = Lattice::start().await;
    let host = lattice.host("").await;
    let mut mock = MockActor::on(&lattice).await;
    let probe = lattice.run(&host, "probe", "probe", "-q -a probe").await;
    let url = lattice.serve(&host, &probe.key).await;
    let mut client = tokio::net::TcpStream::connect(url.trim_start_matches("http://")).await.unwrap();
    client
        .write_all(format!("GET /then/{}/log/finished HTTP/1.1\r\nhost: a\r\n\r\n", mock.key).as_bytes())
        .await
        .unwrap();
    let release = mock.hold().await;
    client.set_zero_linger().unwrap();
    drop(client);
    lattice.inventory(&host).await;
    release.await;
    assert_has(host.process.prints("finished").await, &[&probe.key]);
}

#[tokio::test(flavor = "multi_thread")]
async fn no_call_is_lost_while_an_actor_moves_between_hosts() {
    let lattice = Lattice::start().await;
    let front = lattice.host("").await;
    let backs = [lattice.host("").await, lattice.host("").await];
    let probe = lattice.run(&backs[0], "probe", "probe", "-q").await;
    let url = lattice.serve(&front, &probe.key).await;
    let moving = Arc::new(AtomicBool::new(true));
    let clients = [(); 16].map(|()| {
        let url = format!("{url}/say/here");
        let moving = moving.clone();
        let http = http_client();
        tokio::spawn(async move {
            while moving.load(Ordering::Relaxed) {
                assert_eq!(http.get(&url).send().await.unwrap().text().await.unwrap(), "here");
            }
        })
    });
    for step in 0..12 {
        lattice.scale(&backs[(step + 1) % 2], &probe, 4).await;
        lattice.scale(&backs[step % 2], &probe, 0).await;
    }
    moving.store(false, Ordering::Relaxed);
    futures::future::try_join_all(clients).await.unwrap();
}
