//! From one version of an application to another.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use serde_json::{Value, json};

use crate::support::*;

/// Runs `work` while requests go to `url`, each of which must succeed. Gives their answers, without repeats.
async fn under_load(url: &str, work: impl Future<Output = ()>) -> Vec<String> {
    let is_done = AtomicBool::new(false);
    let load = futures::future::join_all([(); 4].map(async |()| {
        let mut answers = Vec::new();
        while !is_done.load(Relaxed) {
            let (status, answer) = get(url).await;
            assert_eq!(status, 200, "{answer}");
            answers.push(answer);
            tokio::time::sleep(std::time::Duration::from_millis(10)).await;
        }
        answers.dedup();
        answers
    }));
    let work = async {
        work.await;
        is_done.store(true, Relaxed);
    };
    tokio::join!(load, work).0.remove(0)
}

#[tokio::test]
async fn updates_and_a_rollback_under_load_fail_no_request() {
    let lattice = Lattice::start().await;
    let hosts = [lattice.host("").await, lattice.host("").await];
    let port = free_port();
    let manifest =
        |image: &str, count: u32, site: Value| oam("one", image, json!({ "instances": count }), site);
    let plain = json!({ "PORT": port });
    let cached = json!({ "PORT": port, "CACHE_CONTROL": "no-store" });
    lattice.deploy(manifest(&version(&lattice, 1, "-a app").await, 4, plain.clone())).await;

    let url = format!("http://127.0.0.1:{port}/call/app/version");
    let answers = under_load(&url, async {
        lattice.deploy(manifest(&version(&lattice, 2, "-a app").await, 8, cached)).await;
        assert_eq!(lattice.ok("app rollback one").await["version"], "v1");
        // This one is another actor, which takes over the port and the alias.
        let other_key = format!("-a app -s {}", lattice.new_seed("module").await);
        lattice.deploy(manifest(&version(&lattice, 3, &other_key).await, 2, plain.clone())).await;
    });
    assert_eq!(answers.await, ["version-0001", "version-0002", "version-0001", "version-0003"]);
    for host in &hosts {
        let actors = lattice.inventory(host).await["actors"].take();
        assert_eq!(
            (actors.as_array().unwrap().len(), &actors[0]["instances"][0]["revision"]),
            (1, &json!(3))
        );
    }
    assert_eq!(lattice.ok("get links").await["links"].as_array().unwrap().len(), 1);
}

#[tokio::test]
async fn a_broken_version_leaves_the_old_one_serving() {
    let lattice = Lattice::start().await;
    let hosts = [lattice.host("").await, lattice.host("").await];
    let port = free_port();
    let manifest = |image: &str, site: Value| oam("one", image, json!({ "instances": 4 }), site);
    let good = version(&lattice, 1, "").await;
    let site = json!({ "PORT": port });
    let url = format!("http://127.0.0.1:{port}/version");
    lattice.deploy(manifest(&good, site.clone())).await;
    lattice.sign("probe", "unclaimed", "").await;
    let mut events = Events::of(&lattice).await;

    let answers = under_load(&url, async {
        for (image, site, reason) in [
            ("file://app.wasm", site.clone(), "not signed"),
            ("file://unclaimed_s.wasm", site.clone(), "--cap wasmcloud:httpserver"),
            (&good, json!({ "PORT": port, "TIMEOUT_MS": "soon" }), "TIMEOUT_MS"),
        ] {
            assert_has(lattice.fails_to_deploy(manifest(image, site)).await, &["v1 still serves", reason]);
        }
    });
    assert_eq!(answers.await, ["version-0001"]);
    lattice.ok("app delete one v4").await;
    assert_eq!(lattice.app_is("one", "deployed", |_| true).await["version"], "v1");
    lattice.ok("config put -e app end=here").await;
    events.next("config_set").await;
    assert_eq!(
        events.count("actor_scaled") + events.count("provider_started") + events.count("linkdef_set"),
        0
    );

    // Code that traps shows that only in a call, so a few fail before the old code is back.
    let trapping = r#"(module (memory (export "memory") 1) (func (export "__guest_call") (param i32 i32) (result i32) unreachable))"#;
    lattice.write("app.wasm", wat::parse_str(trapping).unwrap());
    lattice.ok("claims sign app.wasm -q -d trapping.wasm").await;
    let requests = async {
        loop {
            get(&url).await;
            tokio::time::sleep(std::time::Duration::from_millis(10)).await;
        }
    };
    tokio::select! {
        said = lattice.fails_to_deploy(manifest("file://trapping.wasm", site)) => assert_has(said, &["v1 still serves", "in every call"]),
        () = requests => {}
    }
    assert_eq!(get(&url).await, (200, "version-0001".to_owned()));
    assert_eq!(lattice.inventory(&hosts[0]).await["actors"].as_array().unwrap().len(), 1);
    assert_eq!(lattice.ok("app rollback one").await["version"], "v1");
}

#[tokio::test]
async fn a_tag_that_moves_changes_nothing_that_is_deployed() {
    let lattice = Lattice::start().await;
    let registry = Registry::open().await;
    let flags = format!("--allowed-insecure {}", registry.address);
    let image = format!("{}/app:dev", registry.address);
    let first = lattice.host(&flags).await;
    for number in [1, 2] {
        version(&lattice, number, "").await;
        lattice.ok(format!("push {image} v{number}.wasm --insecure")).await;
        if number == 1 {
            lattice.deploy(oam("one", &image, json!({ "instances": 1 }), Value::Null)).await;
        }
    }
    let _second = lattice.host(&flags).await;
    lattice.ok(format!("stop host {}", first.id)).await;
    assert_eq!(lattice.ok(r#"call app Probe.Do "version""#).await["response"], "version-0001");

    // Nor does an update by hand last.
    lattice.ok(format!("update actor app {image}")).await;
    let is_back = async || {
        (lattice.ok(r#"call app Probe.Do "version""#).await["response"] == "version-0001").then_some(())
    };
    eventually("the deployed code", is_back).await;
}

#[tokio::test]
async fn a_link_or_a_set_that_would_not_work_never_replaces_one_that_does() {
    let lattice = Lattice::start().await;
    let _hosts = [lattice.host("").await, lattice.host("").await];
    let ports = [free_port(), free_port()];
    lattice.sign("counter", "counter", "-q -k").await;
    let manifest = |port: u16| {
        let text = example_manifest("counter", 0)
            .replace("version: v1.0", "note: none")
            .replace("properties: { address: \"127.0.0.1:0\" }", "");
        format!(
            "{text}---\n{{ kind: ConfigMap, metadata: {{ name: counter-address }}, data: {{ port: {port} }} }}"
        )
    };
    lattice.deploy(manifest(ports[0])).await;
    let dead =
        format!("image: builtin://redis\n        config: {{ url: 'redis://127.0.0.1:{}' }}", free_port());
    let url = format!("http://127.0.0.1:{}/", ports[0]);
    under_load(&url, async {
        let said =
            lattice.fails_to_deploy(manifest(ports[1]).replace("image: builtin://keyvalue", &dead)).await;
        assert_has(said, &["v1 still serves", "cannot serve its link", "replaces or removes port"]);
    })
    .await;

    // A port that is taken shows only once it is tried, and then the set is put back.
    let _taken = std::net::TcpListener::bind(("127.0.0.1", ports[1])).unwrap();
    under_load(&url, async {
        assert_has(lattice.fails_to_deploy(manifest(ports[1])).await, &["v1 still serves", "in use"])
    })
    .await;
    assert_eq!(lattice.ok("config get counter-address port").await["value"], ports[0].to_string());
    assert_has(
        lattice.fails("link put counter httpserver wasmcloud:httpserver").await,
        &["belongs to the application \"counter\""],
    );
    assert_has(
        lattice.fails_to_deploy(manifest(1).replace("name: counter\n  annot", "name: other\n  annot")).await,
        &["brings the configuration"],
    );
}

#[tokio::test]
async fn each_message_is_handled_once_while_its_subscriber_changes_its_key() {
    let lattice = Lattice::start().await;
    let _host = lattice.host("").await;
    let manifest = |image: String| {
        let manifest = oam("one", &image, json!({ "instances": 4 }), json!({ "SUBSCRIPTION": "work" }));
        manifest.to_string().replace("httpserver", "messaging")
    };
    lattice.deploy(manifest(version(&lattice, 1, "-g").await)).await;
    let mut replies = lattice.subscribe("done").await;
    let is_done = AtomicBool::new(false);
    let send = async |number: u32| {
        lattice
            .connection
            .publish("work".into(), Some("done".into()), format!("say/{number}").into())
            .await
            .unwrap();
    };
    let messages = async {
        for number in (0..).take_while(|_| !is_done.load(Relaxed)) {
            send(number).await;
            assert_eq!(
                in_time(futures::StreamExt::next(&mut replies)).await.unwrap().payload,
                number.to_string()
            );
        }
    };
    let rollout = async {
        let other_key = format!("-g -s {}", lattice.new_seed("module").await);
        lattice.deploy(manifest(version(&lattice, 2, &other_key).await)).await;
        is_done.store(true, Relaxed);
    };
    tokio::join!(messages, rollout);
}
