//! Faults of a single broker, and commands that race. `cargo xtask chaos` has those of a cluster.

use std::collections::BTreeSet;

use futures::TryStreamExt;
use futures::future::join_all;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::*;

#[tokio::test]
async fn a_host_that_starts_before_nats_waits_for_it() {
    let mut nats = Nats::with_jetstream().await;
    nats.process.kill();
    let user = User::of(nats.port);
    let patient = Process::spawn(&mut user.wash("host"));
    let mut stopped = Process::spawn(&mut user.wash("host"));
    patient.prints("waiting to start: cannot reach a NATS server").await;
    stopped.prints("waiting to start").await;
    stopped.signal(Signal::TERM);
    stopped.exit().await;

    nats.restart().await;
    let host = Host::ready(patient).await;
    assert_eq!(user.ok("get hosts").await["hosts"][0]["id"], host.id);
}

#[tokio::test]
async fn local_calls_outlive_a_frozen_broker() {
    let lattice = Lattice::start().await;
    let front = lattice.host("").await;
    let back = lattice.host("").await;
    lattice.run(&front, "probe", "near", "-a near").await;
    lattice.run(&back, "probe", "far", "-a far").await;
    let url = lattice.serve(&front, &lattice.run(&front, "probe", "front", "-q").await.key).await;
    lattice.nats.process.signal(Signal::STOP);
    eventually("the host to notice", async || {
        assert_eq!(get(format!("{url}/call/near/say/x")).await, (200, "x".into()));
        front.process.log().contains("gone silent").then_some(())
    })
    .await;
    lattice.nats.process.signal(Signal::CONT);
    assert_eq!(get_when_ready(format!("{url}/call/far/say/x")).await, "x");
}

#[tokio::test]
async fn a_store_that_has_gone_back_in_time_deletes_nothing() {
    let mut lattice = Lattice::start().await;
    let host = lattice.host("").await;
    lattice.nats.with_data("cp -R data backup").await;
    host.process.prints("in step with the bucket LATTICEDATA_default").await;
    eventually("the host to be back", async || {
        User::output(lattice.wash("config put a b=c")).await.status.success().then_some(())
    })
    .await;
    let url = lattice.serve(&host, &lattice.run(&host, "hello", "hello", "-q").await.key).await;

    lattice.nats.with_data("rm -R data && mv backup data").await;
    eventually("both buckets", async || {
        (host.process.log().matches("in step with the bucket LATTICEDATA").count() == 2).then_some(())
    })
    .await;
    assert_has(host.process.log(), &["LATTICEDATA_default has lost data"]);
    assert_eq!(get(url).await.0, 200);
    drop(host);
    let _successor = lattice.host("").await;
    assert_eq!(lattice.ok("get links").await["links"].as_array().unwrap().len(), 1);
}

#[tokio::test]
async fn racing_commands_end_in_one_state_on_every_host() {
    let (_hub, [near, far]) = Nats::hub_and_leaves().await;
    let sides = [Lattice::on(near).await, Lattice::on(far).await];
    let hosts = [sides[0].host("--js-domain hub").await, sides[1].host("--js-domain hub").await];
    let images = [version(&sides[0], 1, "").await, version(&sides[0], 2, "").await];
    let key = text(&sides[0].ok(format!("start actor v1.wasm --host-id {}", hosts[0].id)).await["actor_id"]);
    let site = sides[0].serve(&hosts[0], &key).await;

    let link = |number: usize| json!({ "actor_id": key, "provider_id": HTTPSERVER, "contract_id": "a:b", "link_name": "raced", "values": { "n": number.to_string() } });
    let race = async |number: usize| {
        let side = &sides[number % 2];
        let to = format!("cmd.{}", hosts[0].id);
        let image = &images[number / 2 % 2];
        match number % 5 {
            0 => side.request("linkdefs.del", link(number)).await,
            1 | 2 => side.request("linkdefs.put", link(number)).await,
            3 => side.request(&format!("{to}.scale"), json!({ "actor_ref": image, "count": number })).await,
            _ => side.request(&format!("{to}.upd"), json!({ "actor_id": key, "new_actor_ref": image })).await,
        }
    };
    let acks = join_all((1..=60).map(race)).await;
    let (last, _) = (1..)
        .zip(&acks)
        .filter(|(number, _)| number % 5 < 3)
        .max_by_key(|(_, ack)| ack["revision"].as_u64().unwrap())
        .unwrap();
    let expected = if last % 5 == 0 { Value::Null } else { link(last) };
    for side in &sides {
        eventually("the link that was written last", async || {
            let links = side.request("get.links", "").await["links"].take();
            (*links.as_array()?.iter().find(|link| link["link_name"] == "raced").unwrap_or(&Value::Null)
                == expected)
                .then_some(())
        })
        .await;
    }
    eventually("one actor, whose code and claims are those of its image", async || {
        let actors = sides[1].inventory(&hosts[0]).await["actors"].take();
        let [actor] = &actors.as_array()?[..] else { return None };
        let number = images.iter().position(|image| actor["image_ref"] == *image)? + 1;
        let claims = join_all(sides.iter().map(|side| side.request("get.claims", ""))).await;
        let revision = |claims: &Value| {
            Some(text(&claims["claims"].as_array()?.iter().find(|claims| claims["sub"] == key)?["rev"]))
        };
        let is_stored = claims.iter().all(|claims| revision(claims) == Some(number.to_string()));
        (is_stored && get(format!("{site}/version")).await.1 == format!("version-{number:04}")).then_some(())
    })
    .await;
}

#[tokio::test]
async fn a_removal_is_acked_with_its_own_revision_though_a_write_follows_at_once() {
    let lattice = Lattice::start().await;
    let _hosts = [lattice.host("").await, lattice.host("").await, lattice.host("").await];
    let key = lattice.sign("probe", "probe", "").await.key;
    let link = json!({ "actor_id": key, "provider_id": HTTPSERVER, "contract_id": "a:b" });
    let write = |number: usize| lattice.request(["linkdefs.put", "linkdefs.del"][number % 2], &link);
    let acks = join_all((0..200).map(write)).await;
    let revisions: BTreeSet<u64> = acks.iter().map(|ack| ack["revision"].as_u64().unwrap()).collect();
    assert_eq!(revisions.len(), acks.len());
}

/// Hosts hear nothing from the bucket until they miss a heartbeat, which takes some seconds.
async fn stall_watches(lattice: &Lattice, bucket: &str) {
    let stream = lattice.bucket(bucket).await.stream;
    let consumers: Vec<String> = stream.consumer_names().try_collect().await.unwrap();
    assert!(!consumers.is_empty());
    for consumer in consumers {
        stream.delete_consumer(&consumer).await.unwrap();
    }
}

async fn stored(lattice: &Lattice, bucket: &str, key: String) -> Option<Value> {
    Some(serde_json::from_slice(&lattice.bucket(bucket).await.get(key).await.unwrap()?).unwrap())
}

#[tokio::test]
async fn an_update_that_is_undone_while_the_watch_is_behind_leaves_the_right_claims() {
    let lattice = Lattice::start().await;
    let host = lattice.host("").await;
    let images = [version(&lattice, 1, "").await, version(&lattice, 2, "").await];
    let key = text(&lattice.ok("start actor v2.wasm").await["actor_id"]);
    let update = async |image: &str| {
        let order = json!({ "actor_id": key, "new_actor_ref": image });
        assert_eq!(lattice.request(&format!("cmd.{}.upd", host.id), order).await["accepted"], true);
    };
    update(&images[0]).await;

    stall_watches(&lattice, "LATTICEDATA").await;
    update(&images[1]).await;
    update(&images[0]).await;
    let claims = stored(&lattice, "LATTICEDATA", format!("CLAIMS_{key}")).await;
    assert_eq!(claims.unwrap()["rev"], "1");
}

#[tokio::test]
async fn an_alias_that_is_taken_back_while_the_watch_is_behind_is_stored_so() {
    let lattice = Lattice::start().await;
    let host = lattice.host("").await;
    let second = lattice.run(&host, "probe", "second", "-a shared").await;
    let first = lattice.run(&host, "probe", "first", "-a shared").await;
    lattice.scale(&host, &first, 0).await;
    lattice.scale(&host, &second, 0).await;

    stall_watches(&lattice, "ESPALIEROWNERS").await;
    lattice.scale(&host, &second, 1).await;
    lattice.scale(&host, &first, 1).await;
    let entry = format!("ALIAS_{}", espalier_protocol::hex_sha256(&[b"shared"]));
    assert_eq!(stored(&lattice, "ESPALIEROWNERS", entry).await.unwrap()["actor"], first.key);
}

#[tokio::test]
async fn clearing_a_configuration_while_the_watch_is_behind_leaves_no_key() {
    let lattice = Lattice::start().await;
    let _host = lattice.host("").await;
    let key = lattice.sign("probe", "probe", "").await.key;
    stall_watches(&lattice, "CONFIGDATA").await;
    assert_eq!(lattice.request(&format!("config.put.{key}.late"), "1").await["accepted"], true);
    eventually("the host to take the request", async || {
        let ack = lattice.request(&format!("config.clear.{key}"), "").await;
        if ack["accepted"] == false {
            assert_has(text(&ack["error"]), &["CONFIGDATA_default", "this host is behind"]);
        }
        (ack["accepted"] == true).then_some(())
    })
    .await;
    assert_eq!(stored(&lattice, "CONFIGDATA", format!("{key}_late")).await, None);
}
