//! `wash doctor`. The chaos runs show it a clock that is off.

use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn a_sound_lattice_has_no_finding_and_each_fault_has_its_fix() {
    let lattice = Lattice::start().await;
    let host = lattice.host("").await;
    let hello = lattice.run(&host, "hello", "hello", "-q").await;
    let idle = lattice.sign("probe", "idle", "-q").await;
    lattice.serve(&host, &hello.key).await;
    assert_eq!(lattice.doctor().await, (true, String::new()));
    assert_has(lattice.sees("doctor").await, &["ok       jetstream", "ok       clocks"]);

    lattice.ok("link put hello keyvalue wasmcloud:keyvalue").await;
    lattice.ok(format!("link put {} httpserver wasmcloud:httpserver PORT=0", idle.key)).await;
    let taken = json!({ "actor_id": hello.key, "provider_id": HTTPSERVER, "contract_id": "wasmcloud:httpserver", "values": { "PORT": lattice.nats.port.to_string() } });
    lattice.request("linkdefs.put", taken).await;
    let nowhere =
        json!({ "instances": 1, "spread": [{ "name": "far", "requirements": { "zone": "moon" } }] });
    lattice.write("app.yaml", oam("lost", &version(&lattice, 1, "").await, nowhere, json!(null)).to_string());
    lattice.ok("app deploy app.yaml --skip-wait").await;
    lattice.app_is("lost", "failed", |_| true).await;
    let stranger = lattice.ok("keys gen cluster").await;
    let _other = lattice.host(&format!("--cluster-seed {} --js-replicas 3", text(&stranger["seed"]))).await;

    let (is_healthy, findings) = lattice.doctor().await;
    let expected = [
        "problem: keys: the host ",
        &format!("add {} to their --cluster-issuers", text(&stranger["public_key"])),
        "warning: jetstream: the lattice's links have 1 of the 3 replicas",
        "problem: links: the link of \"hello\" for wasmcloud:keyvalue: no host runs",
        "problem: links: the link of \"hello\" for wasmcloud:httpserver: cannot listen",
        &format!(
            "warning: links: the link of {} for wasmcloud:httpserver: no host runs that actor",
            idle.key
        ),
        "problem: claims: \"hello\" is linked for wasmcloud:keyvalue, to which it has no claim",
        "--cap wasmcloud:keyvalue",
        "problem: applications: \"lost\" is failed",
    ];
    assert_has(findings, &expected);
    assert!(!is_healthy);
}

#[tokio::test]
async fn a_server_without_jetstream_or_hosts_is_named() {
    let nats = Nats::start("").await;
    assert_has(
        User::of(nats.port).doctor().await.1,
        &["problem: hosts: no host", "problem: jetstream: no JetStream", "--js-domain"],
    );
}

#[tokio::test]
async fn a_host_that_has_lost_its_hub_is_named() {
    let (mut hub, [leaf, _]) = Nats::hub_and_leaves().await;
    let lattice = Lattice::on(leaf).await;
    let _host = lattice.host("--js-domain hub").await;
    hub.process.kill();
    assert_has(
        lattice.doctor().await.1,
        &["problem: jetstream: the host", "cannot write", "reaches the hub"],
    );
}
