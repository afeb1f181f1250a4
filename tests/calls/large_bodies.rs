//! Bodies that cross hosts through the object store.

use std::time::{Duration, Instant};

use espalier_claims::{Cluster, KeyKind};
use espalier_client::Bodies;
use espalier_protocol::limits;
use espalier_protocol::{Call, CallErrorKind, Entity, Invocation, InvocationResponse, Subjects};
use futures::StreamExt;

use crate::support::*;

async fn store_is_empty(lattice: &Lattice) {
    let jetstream = async_nats::jetstream::new(lattice.connection.nats().clone());
    let is_empty = async || {
        (jetstream.get_stream("OBJ_default").await.unwrap().cached_info().state.messages == 0).then_some(())
    };
    eventually("the object store to be empty", is_empty).await;
}

/// A signed call to the probe, with its body apart from its envelope.
fn envelope(lattice: &Lattice, probe: &Actor, instruction: &str) -> (Invocation, bytes::Bytes) {
    let key = KeyKind::Cluster.load(lattice.path(".wash/keys/default_cluster.nk").to_str().unwrap()).unwrap();
    let target = std::sync::Arc::new(Entity::actor(&probe.key));
    let body = espalier_contracts::encode(instruction).unwrap();
    let call = Call::new(target.clone(), target, "Probe.Do", body.into(), Instant::now() + PATIENCE);
    let mut invocation = Cluster::new(key, &[]).sign(&call, "any host").unwrap();
    let body = std::mem::take(&mut invocation.msg);
    (invocation, body)
}

#[tokio::test]
async fn large_bodies_cross_hosts_both_ways_and_leave_nothing_behind() {
    let (hub, [west, east]) = Nats::hub_and_leaves().await;
    let lattice = Lattice::on(hub).await;
    let flags = |leaf: &Nats| format!("--nats-port {} --js-domain hub", leaf.port);
    let front = lattice.host(&flags(&west)).await;
    let back = lattice.host(&flags(&east)).await;
    let probe = lattice.run(&back, "probe", "probe", "-q").await;
    let url = lattice.serve(&front, &probe.key).await;
    get_when_ready(format!("{url}/say/ready")).await;
    let mut stored = lattice.subscribe("$O.default.M.>").await;
    for size in [899 << 10, 901 << 10, 1 << 20, 20 << 20] {
        let body: Vec<u8> = (0..size).map(|index: usize| (index % 251) as u8).collect();
        let response = http_client().post(format!("{url}/mirror")).body(body.clone()).send().await.unwrap();
        assert_eq!(response.status(), 202);
        assert!(response.bytes().await.unwrap() == body, "{size}");
    }
    // Each body but the first was stored once on its way there, and once on its way back.
    assert_eq!(in_time(stored.by_ref().take(6).count()).await + lattice.heard(stored).await.len(), 6);

    // The command finds the hosts' domain by itself.
    lattice
        .ok(format!(r#"call probe Probe.Do "repeat/2000000" --save reply -p {} -t 60000"#, west.port))
        .await;
    assert_eq!(std::fs::read(lattice.path("reply")).unwrap().len(), 2_000_005);
    store_is_empty(&lattice).await;
}

#[tokio::test]
async fn a_body_is_removed_when_its_receiver_is_gone_or_silent() {
    let lattice = Lattice::start().await;
    let host = lattice.host("--rpc-timeout-ms 1 --call-timeout-ms 3000").await;
    let silent = MockActor::on(&lattice).await;
    let probe = lattice.run(&host, "probe", "probe", "").await;
    let absent = KeyKind::Module.generate().unwrap().public_key();
    for (target, reason) in [(&absent, "no host runs"), (&silent.key, "timed out")] {
        assert_has(
            lattice.fails(format!(r#"call {} Probe.Do "send/{target}/1000000""#, probe.key)).await,
            &[reason],
        );
        store_is_empty(&lattice).await;
    }
}

#[tokio::test]
async fn a_reply_that_nobody_collects_is_removed() {
    let lattice = Lattice::start().await;
    let host = lattice.host("--call-timeout-ms 3000").await;
    let probe = lattice.run(&host, "probe", "probe", "").await;
    let (invocation, msg) = envelope(&lattice, &probe, "repeat/1000000");
    let subject = format!("wasmbus.rpc.default.{}", probe.key);
    let reply = lattice
        .connection
        .request(subject, Invocation { msg, ..invocation }.encode(), Instant::now() + PATIENCE)
        .await;
    assert!(InvocationResponse::decode(&reply.unwrap()).unwrap().is_stored());
    store_is_empty(&lattice).await;
}

#[tokio::test]
async fn a_classic_peers_reply_that_comes_too_late_is_removed() {
    let lattice = Lattice::start().await;
    let host = lattice.host("--rpc-timeout-ms 1").await;
    let slow = KeyKind::Module.generate().unwrap().public_key();
    let mut calls = lattice.subscribe(&format!("wasmbus.rpc.default.{slow}")).await;
    lattice.run(&host, "probe", "probe", "").await;
    assert_has(lattice.fails(format!(r#"call probe Probe.Do "call/{slow}""#)).await, &["timed out"]);
    let call = in_time(calls.next()).await.unwrap();
    let invocation_id = Invocation::decode(&call.payload).unwrap().id;
    let config =
        async_nats::jetstream::object_store::Config { bucket: "default".into(), ..Default::default() };
    let store = async_nats::jetstream::new(lattice.connection.nats().clone())
        .create_object_store(config)
        .await
        .unwrap();
    store.put(format!("{invocation_id}-r").as_str(), &mut &vec![0; 1 << 20][..]).await.unwrap();
    let response =
        InvocationResponse { invocation_id, content_length: 1 << 20, ..InvocationResponse::default() };
    lattice.connection.publish(call.reply.unwrap().to_string(), None, response.encode()).await.unwrap();
    store_is_empty(&lattice).await;
}

#[tokio::test]
async fn a_stored_body_is_verified_like_any_other() {
    let lattice = Lattice::start().await;
    let host = lattice.host("").await;
    let probe = lattice.run(&host, "probe", "probe", "").await;
    let bodies =
        Bodies::new(lattice.connection.clone(), &Subjects::new("default", "wasmbus.ctl").unwrap(), None);
    let later = || Instant::now() + Duration::from_secs(60);
    let send = async |invocation: &Invocation, body: bytes::Bytes| {
        let _stored = bodies.put(invocation.id.clone(), body, later()).await.unwrap();
        let reply = lattice
            .connection
            .request(format!("wasmbus.rpc.default.{}", probe.key), invocation.encode(), later())
            .await;
        InvocationResponse::decode(&reply.unwrap()).unwrap().into_result()
    };
    let (honest, body) = envelope(&lattice, &probe, "say/signed");
    assert_eq!(send(&honest, body).await.unwrap(), &b"\xa6signed"[..]);

    for (stored, claimed, kind, reason) in [
        ("say/forged", None, CallErrorKind::NotPermitted, "its body is not the one that was signed"),
        ("say/signed, and more", None, CallErrorKind::Failed, "does not have the 11 bytes"),
        (
            "say/signed",
            Some(limits::Limits::default().body.get() as u64 + 1),
            CallErrorKind::TooLarge,
            "over the limit of 128 MiB",
        ),
    ] {
        let (mut invocation, _) = envelope(&lattice, &probe, "say/signed");
        invocation.content_length = claimed.unwrap_or(invocation.content_length);
        let refusal =
            send(&invocation, espalier_contracts::encode(stored).unwrap().into()).await.unwrap_err();
        assert_has(&refusal.message, &[reason]);
        assert_eq!(refusal.kind, kind);
    }
    store_is_empty(&lattice).await;
}

#[tokio::test]
async fn a_server_with_a_small_limit_on_messages_carries_large_bodies_too() {
    let lattice = Lattice::on(Nats::start("jetstream { store_dir: data }\nmax_payload: 65536").await).await;
    let near = lattice.host("").await;
    let far = lattice.host("").await;
    lattice.run(&near, "probe", "near", "").await;
    lattice.run(&far, "probe", "far", "-a far").await;
    assert_eq!(lattice.ok(r#"call near Probe.Do "send/far/200000" -t 60000"#).await["response"], "true");
}
