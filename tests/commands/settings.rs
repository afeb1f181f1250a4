//! Labels, configuration, environment variables, and watching for changes.

mod environment;

use rustix::process::Signal;
use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn a_label_that_is_set_at_run_time_decides_auctions() {
    let lattice = Lattice::start().await;
    let _other = lattice.host("").await;
    let host = lattice.host("").await;
    lattice.sign("probe", "probe", "").await;
    assert_eq!(lattice.ok(format!("label {} zone=north a=b=c", host.id)).await["labels"]["a"], "b=c");
    assert_eq!(lattice.ok("start actor probe_s.wasm -c zone=north").await["host_id"], host.id);
    lattice.ok(format!("label {} zone --delete", host.id)).await;
    assert_has(lattice.fails("start actor probe_s.wasm -c zone=north").await, &["no eligible host"]);

    assert_has(
        lattice.fails(format!("label {} hostcore.os=plan9", host.id)).await,
        &["describe the machine"],
    );
    assert_has(
        lattice.fails(format!("label {} big={}", host.id, "x".repeat(40_000))).await,
        &["the limit is"],
    );
    assert_has(
        text(&lattice.request(&format!("labels.{}.put", host.id), "{}").await["error"]),
        &["missing field `key`"],
    );
}

#[tokio::test]
async fn configuration_is_shared_and_stored_as_classic_hosts_store_it() {
    let lattice = Lattice::start().await;
    let mut first = lattice.host("").await;
    let mut events = Events::of(&lattice).await;
    let probe = lattice.run(&first, "probe", "probe", "").await;
    lattice.ok("config put -e probe db.main_url=correct-horse colour=red").await;
    lattice.ok("config put -e httpserver colour=blue").await;
    assert_eq!(events.next("config_set").await, json!({ "entity_id": probe.key, "key": "colour" }));
    let bucket = lattice.bucket("CONFIGDATA").await;
    assert_eq!(bucket.get(format!("{}_colour", probe.key)).await.unwrap().unwrap(), "red");
    bucket.put(format!("{}_raw", probe.key), vec![0, 255].into()).await.unwrap();
    bucket.put("nobodys", "value".into()).await.unwrap();
    assert!(!first.process.log().contains("correct-horse"));
    first.process.kill();

    let second = lattice.host("").await;
    second.process.prints("ignoring the stored configuration nobodys").await;
    assert_eq!(
        lattice.ok("config get -e probe").await["config"],
        json!({ "db.main_url": "correct-horse", "colour": "red", "raw": [0, 255] })
    );
    assert_eq!(lattice.sees("config get -e httpserver colour").await, "blue\n");
    lattice.ok("config del -e probe colour").await;
    assert_eq!(events.next("config_deleted").await["key"], "colour");
    assert_has(lattice.fails("config get -e probe colour").await, &["has no value"]);
    assert_has(lattice.fails("config put -e probe fine=1 a*=2").await, &["config key \"a*\" is not valid"]);
    assert_eq!(lattice.ok("config get -e probe").await["config"].as_object().unwrap().len(), 2);
    assert_has(
        text(&lattice.request(&format!("config.put.{}.big", probe.key), "x".repeat(300_000)).await["error"]),
        &["could not be read back"],
    );
    assert_has(text(&lattice.request("config.put.nobody.key", "x").await["error"]), &["entity id"]);

    lattice.ok("config clear -e probe").await;
    assert_eq!(lattice.request(&format!("get.config.{}", probe.key), "").await, json!({}));
    assert_eq!(lattice.ok("config get -e httpserver").await["config"], json!({ "colour": "blue" }));
    assert!(bucket.get("nobodys").await.unwrap().is_some());
}

#[tokio::test]
async fn writes_that_do_not_wait_for_their_acks_are_made_in_order() {
    let lattice = Lattice::start().await;
    let _host = lattice.host("").await;
    let actor = MockActor::on(&lattice).await.key;
    let link = |port: u32| json!({ "actor_id": actor, "provider_id": HTTPSERVER, "contract_id": "a:b", "values": { "N": port.to_string() } });
    for number in 0..50 {
        let send = |subject: String, body: String| {
            lattice.connection.publish(format!("wasmbus.ctl.default.{subject}"), None, body.into())
        };
        send(format!("config.put.{actor}.n"), number.to_string()).await.unwrap();
        send(format!("linkdefs.{}", if number % 2 == 0 { "del" } else { "put" }), link(number).to_string())
            .await
            .unwrap();
    }
    lattice.request(&format!("config.put.{actor}.n"), "last").await;
    lattice.request("linkdefs.put", link(50)).await;
    assert_eq!(lattice.sees(format!("config get {actor} n")).await, "last\n");
    assert_eq!(lattice.request("get.links", "").await["links"][0]["values"]["N"], "50");
}

#[tokio::test]
async fn a_watch_prints_each_change_once_and_outlives_an_outage() {
    let mut lattice = Lattice::start().await;
    let host = lattice.host("").await;
    let mut watch = Process::spawn(&mut lattice.wash("get inventory --watch=100"));
    watch.prints("No actors").await;
    let probe = lattice.run(&host, "probe", "probe", "").await;
    watch.prints(&probe.key).await;
    assert_eq!(watch.log().matches("Labels:").count(), 2, "{}", watch.log());

    lattice.nats.process.kill();
    watch.prints("error:").await;
    lattice.nats.restart().await;
    eventually("the watch to go on", async || (watch.log().matches(&probe.key).count() > 1).then_some(()))
        .await;
    watch.signal(Signal::INT);
    assert!(watch.exit().await.success());
}
