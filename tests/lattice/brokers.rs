//! NATS servers as operators set them up: logins, permissions, limits and planned shutdowns.

use std::process::Command;

use espalier_contracts::keyvalue::{self, SetRequest};
use espalier_contracts::messaging::{self, Message};
use serde_json::{Value, json};

use crate::support::*;

const JETSTREAM: &str = "jetstream { store_dir: data }";

#[tokio::test]
async fn a_host_and_wash_log_in_by_password_token_or_certificate_and_may_begin_with_tls() {
    let server = Certificate::new("localhost");
    let client = Certificate::new("client");
    let tls = |more: String| {
        format!("tls {{ cert_file: {:?}, key_file: {:?}, {more} }}", server.file, server.key_file)
    };
    let trust = format!("--nats-host localhost --tls-ca-file {}", server.file);
    let identity = format!("--tls-cert-file {} --tls-key-file {}", client.file, client.key_file);
    for (settings, without, login, advice) in [
        (
            "authorization { user: ada, password: 'p@ss:/word' }".to_owned(),
            "",
            "--nats-user ada --nats-password p@ss:/word",
            "a user and password",
        ),
        ("authorization { token: sesame }".to_owned(), "", "--nats-token sesame", "a token"),
        (tls(format!("verify: true, ca_file: {:?}", client.file)), &*trust, &*identity, "ertificate"),
        (tls("handshake_first: true".to_owned()), &trust, "--tls-first", "--tls-first"),
    ] {
        let nats = Nats::start(&format!("{JETSTREAM}\n{settings}")).await;
        let user = User::of(nats.port);
        assert_has(user.fails(format!("get hosts {without}")).await, &[advice]);
        let host = Host::start(user.wash(&format!("host {without} {login}"))).await;
        assert_eq!(user.ok(format!("get hosts {without} {login}")).await["hosts"][0]["id"], host.id);
        assert!(!host.process.log().contains("p@ss") && !host.process.log().contains("sesame"));
    }
}

#[tokio::test]
async fn a_host_takes_the_first_server_that_answers_and_leaves_one_that_is_shutting_down() {
    let (_hub, leaves) = Nats::hub_and_leaves().await;
    let user = User::new();
    let urls = format!(
        "nats://127.0.0.1:{},127.0.0.1:{},nats://127.0.0.1:{}",
        free_port(),
        leaves[0].port,
        leaves[1].port
    );
    let host = Host::start(user.wash(&format!("host --js-domain hub --nats-url {urls}"))).await;
    assert_has(user.fails("get hosts --nats-url ftp://ada:hunter2@a").await, &["--nats-url takes"]);
    // Its two connections may have chosen either leaf node. The server itself would drop them only after ten seconds.
    let third = &leaves[1];
    leaves[0].process.signal(rustix::process::Signal::USR2);
    leaves[0].process.prints("Entering lame duck mode").await;
    let is_there = async || {
        let hosts = User::output(user.wash(&format!("get hosts -p {} -o json", third.port))).await.stdout;
        (serde_json::from_slice::<Value>(&hosts).ok()?["hosts"][0]["id"] == host.id).then_some(())
    };
    eventually("the host", is_there).await;

    let mut options = espalier_client::NatsOptions::default();
    let old = Nats::start("").await;
    let mut new = Nats::start("").await;
    options.servers = [old.port, new.port].map(|port| format!("127.0.0.1:{port}").parse().unwrap()).into();
    new.process.kill();
    let connection = espalier_client::Connection::open(&options, "test").await.unwrap();
    new.restart().await;
    let mut reconnects = connection.reconnects();
    old.process.signal(rustix::process::Signal::USR2);
    in_time(reconnects.changed()).await.unwrap();
    assert_eq!(connection.nats().server_info().port, new.port);
    assert!(!old.process.log().contains("Closing existing clients"), "it has waited to be dropped");
}

#[tokio::test]
async fn a_refusal_by_jetstream_ends_a_start_with_its_own_words() {
    let account = "accounts { A { jetstream { max_bytes_required: true }, users: [{ user: a, password: a }] } }\nno_auth_user: a";
    let lattice = Lattice::on(Nats::start(&format!("{JETSTREAM}\n{account}")).await).await;
    let refusal = lattice.fails("host").await;
    assert_has(&refusal, &["max bytes", "--js-max-bytes"]);
    assert!(!refusal.contains("does not offer JetStream"));
    assert_has(lattice.fails("host --js-max-bytes 16MiB --js-replicas 3").await, &["replicas"]);

    let host = lattice.host("--js-max-bytes 16MiB").await;
    lattice.deploy(oam("one", &version(&lattice, 1, "").await, json!({ "instances": 1 }), json!(null))).await;
    let actor = lattice.run(&host, "probe", "probe", "-k --cap cosmonic:eventsourcing").await;
    lattice.provide(&host, "keyvalue", &actor, "").await;
    lattice.provide(&host, "eventsourcing", &actor, "").await;
    assert_eq!(lattice.ok(r#"call probe Probe.Do "increment/a""#).await["response"], "1");
    lattice.ok(r#"call probe Probe.Do "repeat/2000000" -t 60000"#).await;
}

#[tokio::test]
async fn what_permissions_refuse_fails_its_link_or_command_by_name() {
    let permissions = r#"authorization { users: [{ user: a, password: a, permissions: {
        publish: { deny: ["closed.>", "wasmbus.ctl.*.get.claims"] }, subscribe: { deny: ["closed.>", "wadm.api.other.>"] } } }] }
        no_auth_user: a"#;
    let lattice = Lattice::on(Nats::start(&format!("{JETSTREAM}\n{permissions}")).await).await;
    let listener = Bound::new("messaging", lattice.nats.port, &[("SUBSCRIPTION", "open.a,closed.a")]).await;
    assert_has(
        eventually("the refusal", async || listener.binding.status().err()).await,
        &["subscribe to closed.a"],
    );

    let sender = Bound::new("messaging", lattice.nats.port, &[]).await;
    let message = |subject: &str| Message { subject: subject.into(), ..Message::default() };
    let refusal =
        eventually("the refusal", async || sender.call(messaging::PUBLISH, message("closed.b")).await.err())
            .await;
    assert_eq!(refusal.kind, espalier_protocol::CallErrorKind::NotPermitted);
    assert_has(sender.binding.status().unwrap_err(), &["publish on closed.b"]);
    sender.ok(messaging::PUBLISH, message("open.b")).await;
    let request = messaging::Request { subject: "closed.c".into(), body: Vec::new(), timeout_ms: 0 };
    assert_has(sender.fails(messaging::REQUEST, request).await, &["the broker refuses"]);

    let _hosts = [lattice.host("").await, lattice.host("--lattice other").await];
    assert_has(lattice.fails("get claims -t 600000").await, &["permissions of this NATS user"]);
    let findings = User::output(lattice.wash("doctor -x other")).await.stdout;
    assert_has(
        String::from_utf8_lossy(&findings),
        &["subscribe to wadm.api.other.>", "deploy/permissions.conf"],
    );
}

#[tokio::test]
async fn a_leaf_that_takes_more_than_its_hub_keeps_its_link() {
    for (hub_limit, leaf_limit, flags) in [("1MB", "8MB", ""), ("256KB", "1MB", "--nats-max-payload 256KiB")]
    {
        let port = free_port();
        let hub = format!(
            "max_payload: {hub_limit}\njetstream {{ store_dir: data, domain: hub }}\nleafnodes {{ listen: '127.0.0.1:{port}' }}"
        );
        let lattice = Lattice::on(Nats::start(&hub).await).await;
        let leaf = Nats::start(&format!(
            "max_payload: {leaf_limit}\nleafnodes {{ remotes: [{{ url: 'nats-leaf://127.0.0.1:{port}' }}] }}"
        ))
        .await;
        let host = lattice.host(&format!("--nats-port {} --js-domain hub {flags}", leaf.port)).await;
        let cuts = || lattice.nats.process.log().matches("Leafnode connection closed").count();
        let before = cuts();
        let actor = lattice.run(&host, "component", "component", "-q -k").await;
        lattice.provide(&host, "keyvalue", &actor, "").await;
        lattice.run(&host, "probe", "probe", "").await;
        lattice.ok(r#"call probe Probe.Do "repeat/800000" -t 60000"#).await;
        let url = lattice.serve(&host, &actor.key).await;
        assert_has(post(format!("{url}/keys//set/a"), vec![b'x'; 2 << 20]).await.1, &["the limit is"]);
        assert_eq!(cuts(), before);
        assert_eq!(
            lattice.doctor().await.1.contains("give every NATS server the same max_payload"),
            flags.is_empty()
        );
    }
}

#[tokio::test]
async fn a_stream_from_before_nats_2_11_gains_expiry() {
    let lattice = Lattice::start().await;
    let config = json!({
        "name": "ESPALIERKV_default", "subjects": ["$ESPALIER.KV.default.>"], "discard": "new", "allow_rollup_hdrs": true, "allow_direct": true,
    });
    lattice.jetstream("STREAM.CREATE.ESPALIERKV_default", config).await;
    let store = Bound::new("keyvalue", lattice.nats.port, &[]).await;
    store.ok(keyvalue::SET, SetRequest { key: "a".into(), value: "b".into(), expires: 1 }).await;
    eventually("its room", async || {
        (lattice.stream_state("ESPALIERKV_default").await["messages"] == 0).then_some(())
    })
    .await;
}

#[test]
fn nats_finds_no_fault_in_the_configurations_of_deploy() {
    let key = || espalier_claims::KeyKind::User.generate().unwrap().public_key();
    for file in ["hub.conf", "leaf.conf", "permissions.conf"] {
        let mut server = Command::new(tool("nats-server"));
        server.args(["-t", "-c", file]).current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../deploy"));
        server.envs(["HUB_NAME", "HUB_DATA", "HUB_PASSWORD", "LEAF_PASSWORD"].map(|name| (name, "word")));
        server.envs(
            ["HUB_CLIENTS", "HUB_CLUSTER", "HUB_LEAVES", "LEAF_CLIENTS"].map(|name| (name, "127.0.0.1:1")),
        );
        server.envs(["HUB_ROUTES", "LEAF_HUBS"].map(|name| (name, r#"["nats://127.0.0.1:1"]"#)));
        let output = server
            .envs(["HOST_KEY", "OPERATOR_KEY", "VIEWER_KEY"].map(|name| (name, key())))
            .output()
            .unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        assert_has(String::from_utf8_lossy(&output.stderr), &["is valid"]);
    }
}

#[test]
fn each_host_of_compose_has_a_network_of_its_own_and_names_its_leaf() {
    let compose: Value = serde_saphyr::from_str(include_str!("../../docker-compose.yml")).unwrap();
    for number in 1..=3 {
        let host = &compose["services"][format!("host-{number}")];
        assert!(host["network_mode"].is_null());
        assert_eq!(host["environment"]["NATS_HOST"], format!("leaf-{number}"));
        assert_eq!(host["environment"]["WASMCLOUD_JS_DOMAIN"], "hub");
    }
}
