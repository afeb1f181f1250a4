//! `deploy/permissions.conf`, on a real server with TLS.

use std::time::Instant;

use espalier_claims::KeyKind;
use espalier_client::{Connection, NatsOptions};
use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn each_role_can_do_its_work_and_a_viewer_no_more() {
    let certificate = Certificate::new("localhost");
    let port = free_port();
    let keys = [(); 3].map(|()| KeyKind::User.generate().unwrap());
    let variables: Vec<_> = ["HOST_KEY", "OPERATOR_KEY", "VIEWER_KEY"]
        .into_iter()
        .zip(keys.iter().map(|key| key.public_key()))
        .collect();
    let settings = format!(
        "listen: 127.0.0.1:{port}\njetstream {{ store_dir: data }}\ntls {{ cert_file: {:?}, key_file: {:?} }}\n{}",
        certificate.file,
        certificate.key_file,
        include_str!("../../deploy/permissions.conf")
    );
    let nats = Nats::configured(&settings, port, &variables).await;
    let user = User::of(port);
    let [host, operator, viewer] = keys.map(|key| key.seed().unwrap());
    let server = format!("--nats-host localhost --tls-ca-file {}", certificate.file);
    let flags = format!(
        "{server} --nats-seed {host} --host-seed {} --call-timeout-ms 60000",
        user.new_seed("server").await
    );
    let mut host = Host::start(user.wash(&format!("host {flags} --allow-file-load"))).await;

    let site = free_port();
    user.write(
        "app.yaml",
        oam("one", &version(&user, 1, "-k").await, json!({ "instances": 1 }), json!({ "PORT": site }))
            .to_string(),
    );
    let work = [
        "app deploy app.yaml",
        "secrets put database URL=hunter2",
        "start provider keyvalue",
        "link put app keyvalue wasmcloud:keyvalue",
        r#"call app Probe.Do "increment/a""#,
        r#"call app Probe.Do "repeat/2000000" -t 60000"#,
        "logs app",
        "doctor",
        &format!("start actor {}", user.sign("greeter", "greeter", "").await.reference()),
        "stop actor greeter",
        "claims forget greeter",
        &format!(
            "start actor {}",
            user.sign("bank_account", "account", "--cap cosmonic:eventsourcing").await.reference()
        ),
        "start provider eventsourcing",
        "link put account eventsourcing cosmonic:eventsourcing ROLE=aggregate NAME=account",
        r#"es send account ada open {"amount":1}"#,
        "es rebuild account",
        "es recover",
        "doctor",
    ];
    for line in work {
        user.ok(format!("{line} {server} --ctl-seed {operator}")).await;
    }
    let login = format!("{server} --ctl-seed {viewer} --ctl-inbox viewer");
    for line in
        ["get hosts", "get inventory", "get claims", "app list", "app status one", "app history one", "top"]
    {
        user.ok(format!("{line} {login}")).await;
    }
    assert!(!nats.process.log().contains("Violation"), "{}", nats.process.log());

    let stop = format!("wasmbus.ctl.default.cmd.{}.stop", host.id);
    let forbidden = [
        "get links",
        "app get one",
        "secrets get database",
        "app undeploy one",
        "logs app",
        "spy app",
        &format!("stop host {}", host.id),
    ];
    let errors =
        futures::future::join_all(forbidden.map(|line| user.fails(format!("{line} {login} -t 3000")))).await;
    errors.iter().for_each(|error| {
        assert_has(error, &["Permissions Violation", "the permissions of this NATS user do not allow it"])
    });

    let mut options = NatsOptions::new("localhost", port);
    options.seed = Some(viewer);
    options.tls_ca_file = Some(certificate.file.clone().into());
    options.inbox = Some("viewer".into());
    let connection = Connection::open(&options, "viewer").await.unwrap();
    let ping = "wasmbus.ctl.default.ping.hosts";
    let _eavesdropper = connection.nats().subscribe("_INBOX.espalier.>").await.unwrap();
    nats.process.prints(r#"Subscription Violation"#).await;
    // A host may publish to these, so it must not send its replies there.
    for reply in [&stop, "$KV.LATTICEDATA_default.planted", "$JS.API.STREAM.PURGE.KV_LATTICEDATA_default"] {
        connection.publish(ping.into(), Some(reply.into()), Default::default()).await.unwrap();
    }
    connection.request(ping.into(), Default::default(), Instant::now() + PATIENCE).await.unwrap();
    user.ok(format!("link del app wasmcloud:keyvalue {server} --ctl-seed {operator}")).await;
    assert_eq!(get(format!("http://127.0.0.1:{site}/say/alive")).await.1, "alive");
    assert!(host.process.is_running() && !host.process.log().contains("stopping"));
}
