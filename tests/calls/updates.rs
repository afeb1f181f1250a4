//! Replacing an actor's code while it serves.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use serde_json::json;

use crate::support::*;

#[tokio::test]
#[ignore = "second tier: it is slow"]
async fn twenty_updates_under_load_fail_no_request() {
    let lattice = Lattice::start().await;
    let near = lattice.host("").await;
    let far = lattice.host("").await;
    let app = lattice.run(&near, "probe", "app", "-q").await;
    lattice.scale(&near, &app, 2).await;
    lattice.serve(&near, &app.key).await;
    lattice.ok(format!("start provider httpserver --host-id {}", far.id)).await;
    let urls = lattice.urls(&app.key, 2).await;
    let is_done = AtomicBool::new(false);

    let load = futures::future::join_all(urls.iter().cycle().take(6).map(async |url| {
        let client = http_client();
        let mut latest = String::new();
        let mut count = 0;
        while !is_done.load(Relaxed) {
            let response =
                client.get(format!("{url}/version")).send().await.unwrap().error_for_status().unwrap();
            let version = response.text().await.unwrap();
            assert!(version >= latest, "{version} came after {latest}");
            latest = version;
            count += 1;
            tokio::time::sleep(std::time::Duration::from_millis(10)).await;
        }
        count
    }));
    let updates = async {
        for number in 1..=20 {
            let reference = version(&lattice, number, "").await;
            lattice.ok(format!("update actor {} {} {reference}", near.id, app.key)).await;
            assert_eq!(get(format!("{}/version", urls[1])).await, (200, format!("version-{number:04}")));
        }
        is_done.store(true, Relaxed);
    };
    assert!(tokio::join!(load, updates).0.iter().all(|count| *count > 0));
    let actor = &lattice.inventory(&near).await["actors"][0];
    assert_eq!(
        (&actor["instances"][0]["revision"], &actor["instances"][0]["max_instances"]),
        (&json!(20), &json!(2))
    );
}

#[tokio::test]
async fn a_call_in_flight_finishes_in_the_old_code() {
    let lattice = Lattice::start().await;
    let host = lattice.host("").await;
    let mut mock = MockActor::on(&lattice).await;
    let mut events = Events::of(&lattice).await;
    let app = lattice.run(&host, "probe", "app", "-q").await;
    lattice.scale(&host, &app, 2).await;
    let url = lattice.serve(&host, &app.key).await;
    let in_flight = tokio::spawn(get(format!("{url}/then/{}/version", mock.key)));
    let release = mock.hold().await;

    lattice.ok(format!("update actor app {}", version(&lattice, 7, "-a fresh").await)).await;
    assert_eq!(events.next("actor_updated").await["revision"], 7);
    assert_eq!(get(format!("{url}/call/fresh/version")).await.1, "version-0007");
    release.await;
    assert_eq!(in_flight.await.unwrap(), (200, "version-0000".to_owned()));
}

#[tokio::test]
async fn a_failed_update_leaves_the_old_code_serving() {
    let lattice = Lattice::start().await;
    let host = lattice.host("").await;
    let mut events = Events::of(&lattice).await;
    let app = lattice.run(&host, "probe", "app", "-q").await;
    let url = lattice.serve(&host, &app.key).await;
    let before = lattice.inventory(&host).await["actors"].clone();
    let claims = lattice.ok("get claims").await;

    let other = lattice.sign("hello", "other", "-q").await;
    let rival = version(&lattice, 1, &format!("-i {}", lattice.new_seed("account").await)).await;
    lattice.write("app.wasm", wat::parse_str(r#"(module (import "no" "such" (func)))"#).unwrap());
    lattice.ok("claims sign app.wasm -r 2 -d broken.wasm").await;
    for (reference, reason) in [
        (other.reference(), "same --subject key"),
        (rival, "belongs to the account"),
        ("broken.wasm".to_owned(), "cannot update"),
        ("app.wasm".to_owned(), "not signed"),
        ("file:///missing.wasm".to_owned(), "cannot read"),
    ] {
        assert_has(
            lattice.fails(format!("update actor {} {} {reference}", host.id, app.key)).await,
            &[reason, "nothing has changed"],
        );
        assert_has(text(&events.next("actor_update_failed").await["reason"]), &[reason]);
        assert_eq!(get(format!("{url}/version")).await, (200, "version-0000".to_owned()));
    }
    assert_eq!(
        (lattice.inventory(&host).await["actors"].clone(), lattice.ok("get claims").await),
        (before, claims)
    );
    assert_has(
        lattice.fails(format!("update actor {} {} app_s.wasm", host.id, other.key)).await,
        &["is not running"],
    );
    let unmatched =
        json!({ "actor_id": app.key, "new_actor_ref": app.reference(), "annotations": { "by": "nobody" } });
    assert_has(
        text(&lattice.request(&format!("cmd.{}.upd", host.id), unmatched).await["error"]),
        &["those annotations"],
    );
}

#[tokio::test]
async fn an_update_looks_its_tag_up_again_and_never_takes_a_cached_copy_for_it() {
    let lattice = Lattice::start().await;
    let mut registry = Registry::open().await;
    let host = lattice.host(&format!("--allowed-insecure {}", registry.address)).await;
    let image = format!("{}/app:dev", registry.address);
    for number in [1, 2] {
        version(&lattice, number, "").await;
        lattice.ok(format!("push {image} v{number}.wasm --insecure")).await;
        lattice
            .ok(format!(
                "{} {image} --host-id {}",
                ["start actor", "update actor app"][number as usize - 1],
                host.id
            ))
            .await;
        assert_eq!(
            lattice.ok(r#"call app Probe.Do "version""#).await["response"],
            format!("version-000{number}")
        );
    }
    registry.process.kill();
    assert_has(lattice.fails(format!("update actor app {image}")).await, &["cannot reach the registry"]);
}
