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

/// A server whose clients all have an account with these JetStream `limits`.
async fn account_with(limits: &str) -> Lattice {
    let account = format!("A {{ jetstream {{ {limits} }}, users: [{{ user: a, password: a }}] }}");
    Lattice::on(
        Nats::start(&format!("jetstream {{ store_dir: data }}\naccounts {{ {account} }}\nno_auth_user: a"))
            .await,
    )
    .await
}

#[tokio::test]
async fn an_account_that_demands_max_bytes_is_named_until_a_host_has_the_flag() {
    let lattice = account_with("max_bytes_required: true").await;
    assert_has(
        lattice.doctor().await.1,
        &["jetstream: the account takes only streams that have max_bytes", "--js-max-bytes"],
    );
    let _host = lattice.host("--js-max-bytes 16MiB").await;
    assert_eq!(lattice.doctor().await, (true, String::new()));
}

#[tokio::test]
async fn an_account_that_another_program_has_filled_is_named_with_no_host_up() {
    let lattice = account_with("max_file: 1MB").await;
    assert!(!lattice.doctor().await.1.contains("jetstream:"));
    lattice.jetstream("STREAM.CREATE.OTHER", json!({ "name": "OTHER", "subjects": ["other"] })).await;
    let deadline = std::time::Instant::now() + PATIENCE;
    lattice.connection.request("other".into(), noise(1_040_000).into(), deadline).await.unwrap();
    assert_has(lattice.doctor_finds("jetstream: the account is 99% full").await, &["1 MiB", "max_file"]);
}

#[tokio::test]
async fn a_missing_reserve_is_named_with_its_cause() {
    for (limits, cause) in
        [("max_streams: 20", "fewer than 32 streams"), ("max_file: 3MB", "JetStream is full")]
    {
        let lattice = account_with(limits).await;
        let _host = lattice.host("").await;
        let findings = lattice.doctor_finds("no room is kept for the lattice's own records").await;
        assert_has(findings, &["warning: hosts: on the host", cause, "--js-max-bytes"]);
    }
}
