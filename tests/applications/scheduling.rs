//! `wash app`, wadm's subjects, and what the scheduler places and leaves alone.

use std::time::Instant;

use serde_json::{Value, json};

use crate::support::*;

async fn counts(lattice: &Lattice, hosts: &[Host]) -> Vec<u64> {
    let inventories = futures::future::join_all(hosts.iter().map(|host| lattice.inventory(host))).await;
    inventories
        .iter()
        .map(|host| host["actors"][0]["instances"][0]["max_instances"].as_u64().unwrap_or(0))
        .collect()
}

#[tokio::test]
async fn spreads_follow_labels_and_status_says_what_has_no_host() {
    let lattice = Lattice::start().await;
    let hosts =
        [lattice.host("-l zone=east").await, lattice.host("-l zone=east").await, lattice.host("").await];
    let spread =
        |zone: &str, weight: u32| json!({ "name": zone, "requirements": { "zone": zone }, "weight": weight });
    let scaler = json!({ "instances": 10, "spread": [spread("east", 80), spread("west", 20)] });
    let said =
        lattice.fails_to_deploy(oam("one", &version(&lattice, 1, "").await, scaler, Value::Null)).await;
    assert_has(said, &["2 of \"west\" cannot be placed", "no host has zone=west"]);
    assert_eq!(counts(&lattice, &hosts).await, [5, 5, 0]);

    lattice.ok(format!("label {} zone=west", hosts[2].id)).await;
    lattice.app_is("one", "deployed", |_| true).await;
    let after = counts(&lattice, &hosts).await;
    assert_eq!((after[0] + after[1], after[2]), (8, 2));
    assert_has(lattice.sees("app status one").await, &["one v1 is deployed", "10/10"]);
}

#[tokio::test]
async fn work_goes_past_a_host_that_refuses_it() {
    let lattice = Lattice::start().await;
    let stranger = text(&lattice.ok("keys gen account").await["public_key"]);
    let hosts = [lattice.host(&format!("--trusted-issuers {stranger}")).await, lattice.host("").await];
    lattice.deploy(oam("one", &version(&lattice, 1, "").await, json!({ "instances": 6 }), Value::Null)).await;
    assert_eq!(counts(&lattice, &hosts).await, [0, 6]);
}

#[tokio::test]
async fn it_stops_only_what_it_started_and_no_other_application_uses() {
    let lattice = Lattice::start().await;
    let host = lattice.host("").await;
    let ports = [free_port(), free_port()];
    let shared = lattice.run(&host, "probe", "shared", "-q").await;
    let other = lattice.sign("hello", "other", "-q").await;
    lattice.provide(&host, "keyvalue", &shared, "").await;
    lattice
        .deploy(oam("one", &shared.reference(), json!({ "instances": 5 }), json!({ "PORT": ports[0] })))
        .await;
    lattice
        .deploy(oam("two", &other.reference(), json!({ "instances": 1 }), json!({ "PORT": ports[1] })))
        .await;
    let rival = oam("three", &other.reference(), json!({ "instances": 1 }), json!({ "PORT": ports[0] }));
    assert_has(lattice.fails_to_deploy(rival).await, &["the application \"two\" has the link"]);
    let provider = lattice.inventory(&host).await["providers"].take();

    lattice.ok("app undeploy one").await;
    assert!(!is_listening(&format!("127.0.0.1:{}", ports[0])).await);
    assert_eq!(get(format!("http://127.0.0.1:{}/", ports[1])).await.0, 200);
    assert_eq!(lattice.inventory(&host).await["providers"], provider);

    lattice.ok("app delete two").await;
    let left = eventually("the provider to go", async || {
        Some(lattice.inventory(&host).await).filter(|left| left["providers"][1].is_null())
    })
    .await;
    assert_eq!(
        (&left["providers"][0]["name"], &left["actors"][0]["id"], &left["actors"][1]),
        (&json!("keyvalue"), &json!(shared.key), &Value::Null)
    );
    assert_eq!(
        (counts(&lattice, &[host]).await, lattice.ok("get links").await["links"].as_array().unwrap().len()),
        (vec![1], 1)
    );
}

#[tokio::test]
async fn what_is_stopped_by_hand_comes_back_unless_the_application_was_let_go() {
    let lattice = Lattice::start().await;
    let hosts = [lattice.host("").await];
    let port = free_port();
    lattice
        .deploy(oam(
            "one",
            &version(&lattice, 1, "").await,
            json!({ "instances": 2 }),
            json!({ "PORT": port }),
        ))
        .await;
    for command in ["stop actor app", "stop provider httpserver", "link del app wasmcloud:httpserver"] {
        lattice.ok(command).await;
        get_when_ready(format!("http://127.0.0.1:{port}/version")).await;
    }
    lattice.ok("app undeploy one --non-destructive").await;
    assert_eq!(counts(&lattice, &hosts).await, [2]);
    lattice.ok("app undeploy one").await;
    assert_eq!(counts(&lattice, &hosts).await, [0]);
}

#[tokio::test]
async fn versions_are_stored_compared_printed_and_deleted_with_their_files() {
    let lattice = Lattice::start().await;
    assert_has(lattice.fails("app list").await, &["no scheduler answers"]);
    let _host = lattice.host("").await;
    for (number, name) in [(1, "1.10"), (2, "1.20")] {
        let mut manifest =
            oam("one", &version(&lattice, number, "").await, json!({ "instances": number }), Value::Null);
        manifest["metadata"]["annotations"]["version"] = name.into();
        lattice.write("app.yaml", manifest.to_string());
        assert_eq!(lattice.ok("app put app.yaml").await["version"], name);
    }
    assert_eq!(lattice.ok("app put app.yaml").await["total_versions"], 2);
    lattice.write(
        "clash.yaml",
        std::fs::read_to_string(lattice.path("app.yaml")).unwrap().replace("1.20", "1.10"),
    );
    assert_has(lattice.fails("app put clash.yaml").await, &["has a version \"1.10\" already"]);
    assert_has(lattice.fails("app deploy one 3").await, &["wash app history one"]);
    assert_has(lattice.fails("app status none").await, &["wash app list"]);

    lattice.ok("app deploy one 1.10").await;
    let listed = &lattice.ok("app list").await["applications"][0];
    assert_eq!(
        [&listed["version"], &listed["deployed_version"], &listed["status"]],
        ["1.20", "1.10", "deployed"]
    );
    assert_eq!(lattice.ok("app history one").await["versions"][0]["deployed"], true);
    assert_has(
        lattice.sees("app diff app.yaml").await,
        &["Changes from one 1.10", "+ spec.components[app].traits[0].properties.instances: 2"],
    );
    lattice.write("printed.yaml", lattice.sees("app get one 1.10").await);
    assert_has(lattice.sees("app diff printed.yaml").await, &["Nothing differs"]);

    let store = async_nats::jetstream::new(lattice.connection.nats().clone())
        .get_object_store("ESPALIERARTIFACTS_default")
        .await
        .unwrap();
    let is_stored = async |file: &str| {
        store
            .info(espalier_registry::digest(&std::fs::read(lattice.path(file)).unwrap()))
            .await
            .is_ok_and(|info| !info.deleted)
    };
    assert_eq!(lattice.ok("app delete one 1.20").await["undeployed"], false);
    assert_eq!([is_stored("v1.wasm").await, is_stored("v2.wasm").await], [true, false]);
    assert_eq!(lattice.ok("app delete one").await["undeployed"], true);
    assert_eq!(
        (lattice.ok("app list").await["applications"].take(), is_stored("v1.wasm").await),
        (json!([]), false)
    );
}

#[tokio::test]
async fn the_subjects_of_wadm_answer_in_its_shapes() {
    let lattice = Lattice::start().await;
    let _quiet = lattice.host("--disable-wadm").await;
    let _host = lattice.host("").await;
    let ask = async |tail: &str, body: String| -> Value {
        let reply = lattice
            .connection
            .request(format!("wadm.api.default.model.{tail}"), body.into(), Instant::now() + PATIENCE)
            .await;
        serde_json::from_slice(&reply.unwrap()).unwrap()
    };
    let manifest = oam("one", &version(&lattice, 1, "").await, json!({ "replicas": 2 }), Value::Null);
    let put = ask("put", manifest.to_string()).await;
    assert_eq!([&put["result"], &put["name"], &put["current_version"]], ["created", "one", "v1"]);
    assert_eq!(ask("deploy.one", json!({ "version": "latest" }).to_string()).await["result"], "acknowledged");
    assert_eq!(
        lattice.app_is("one", "deployed", |_| true).await["components"][0]["hosts"]
            .as_object()
            .unwrap()
            .len(),
        2
    );
    assert_eq!(ask("list", String::new()).await[0]["deployed_version"], "v1");
    assert_eq!(ask("get.one", String::new()).await["manifest"]["spec"], manifest["spec"]);
    for (tail, body, result) in [
        ("status.one", "", "ok"),
        ("versions.one", "", "success"),
        ("get.two", "", "notfound"),
        ("put", "{]", "error"),
        ("deploy.one", "[]", "error"),
        ("deploy.a*b", "", "error"),
        ("wish", "", "error"),
        ("del.one", r#"{"version": "", "delete_all": false}"#, "noop"),
        ("undeploy.one", r#"{"non_destructive": false}"#, "acknowledged"),
        ("del.one", r#"{"version": "", "delete_all": true}"#, "deleted"),
    ] {
        assert_eq!(ask(tail, body.to_owned()).await["result"], result, "{tail}");
    }
}

#[tokio::test]
async fn a_record_from_a_later_version_is_reported_and_its_work_left_alone() {
    let lattice = Lattice::start().await;
    let hosts = [lattice.host("").await];
    lattice.deploy(oam("one", &version(&lattice, 1, "").await, json!({ "instances": 2 }), Value::Null)).await;
    let bucket = lattice.bucket("ESPALIERAPPS").await;
    bucket.put("APP_one", r#"{"format": 2}"#.into()).await.unwrap();
    assert_has(
        text(&lattice.app_is("one", "failed", |_| true).await["status"]["message"]),
        &["upgrade this host"],
    );
    assert_has(lattice.fails("app delete one").await, &["upgrade this host"]);
    lattice.deploy(oam("two", &version(&lattice, 1, "").await, json!({ "instances": 0 }), Value::Null)).await;
    assert_eq!(counts(&lattice, &hosts).await, [2]);
}
