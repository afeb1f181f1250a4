//! Streams, accounts and pools that fill up.

use std::time::Instant;

use espalier_contracts::blobstore::{self, Chunk, ObjectName};
use espalier_contracts::keyvalue::{self, ListItem, SetRequest};
use futures::StreamExt;
use serde_json::{Value, json};

use crate::support::*;

/// Makes `stream` so full that it takes no record at all.
async fn fill(lattice: &Lattice, stream: &str) {
    lattice.edit_stream(stream, json!({ "max_bytes": lattice.stream_state(stream).await["bytes"] })).await;
}

#[tokio::test]
async fn a_full_store_of_keys_can_be_emptied() {
    let lattice = Lattice::start().await;
    let _host = lattice.host("").await;
    let store = Bound::new("keyvalue", lattice.nats.port, &[]).await;
    let set = |key: &str| SetRequest { key: key.into(), value: "x".repeat(1000), expires: 0 };
    store.ok(keyvalue::SET, set("text")).await;
    for value in ["a", "b"] {
        store.ok(keyvalue::LIST_ADD, ListItem { list_name: "list".into(), value: value.into() }).await;
    }
    fill(&lattice, "ESPALIERKV_default").await;
    assert_has(store.fails(keyvalue::SET, set("more")).await, &["the stream is full", "delete data"]);
    lattice.doctor_finds("ESPALIERKV_default holds 100% of its limit").await;

    assert!(store.ok(keyvalue::LIST_CLEAR, "list").await);
    fill(&lattice, "ESPALIERKV_default").await;
    assert!(store.ok(keyvalue::DEL, "text").await);
    assert_eq!(lattice.stream_state("ESPALIERKV_default").await["bytes"], 0);
    store.ok(keyvalue::SET, set("more")).await;
}

#[tokio::test]
async fn a_full_stream_takes_writes_once_its_limit_is_raised() {
    let lattice = Lattice::start().await;
    let _host = lattice.host("").await;
    let store = Bound::new("keyvalue", lattice.nats.port, &[]).await;
    let set = |key: &str| SetRequest { key: key.into(), value: "x".repeat(1000), expires: 0 };
    store.ok(keyvalue::SET, set("first")).await;
    fill(&lattice, "ESPALIERKV_default").await;
    assert_has(store.fails(keyvalue::SET, set("second")).await, &["raise its limits"]);
    lattice.doctor_finds("nats stream edit ESPALIERKV_default --max-bytes").await;

    lattice.edit_stream("ESPALIERKV_default", json!({ "max_bytes": 1 << 20 })).await;
    store.ok(keyvalue::SET, set("second")).await;
    assert_eq!(lattice.doctor().await, (true, String::new()));
}

#[tokio::test]
async fn a_full_store_of_blobs_can_be_emptied_and_a_refused_upload_leaves_nothing() {
    const STREAM: &str = "ESPALIERBLOBS_default";
    let lattice = Lattice::start().await;
    let store = Bound::new("blobstore", lattice.nats.port, &[]).await;
    let put = |name: &str, size: usize| blobstore::PutObjectRequest {
        chunk: Chunk {
            container_id: "box".into(),
            object_id: name.into(),
            bytes: noise(size),
            offset: 0,
            is_last: true,
        },
        ..Default::default()
    };
    store.ok(blobstore::CREATE_CONTAINER, "box").await;
    for name in ["a", "b"] {
        store.ok(blobstore::PUT_OBJECT, put(name, 600_000)).await;
    }
    fill(&lattice, STREAM).await;
    let removal = blobstore::RemoveObjectsRequest { container_id: "box".into(), objects: vec!["a".into()] };
    assert_eq!(store.ok(blobstore::REMOVE_OBJECTS, removal).await, []);
    assert!(!store.ok(blobstore::OBJECT_EXISTS, ObjectName::new("box", "a")).await);

    let before = lattice.stream_state(STREAM).await["bytes"].take();
    assert_has(store.fails(blobstore::PUT_OBJECT, put("c", 800_000)).await, &["the stream is full"]);
    assert_eq!(lattice.stream_state(STREAM).await["bytes"], before);
    fill(&lattice, STREAM).await;
    assert_eq!(store.ok(blobstore::REMOVE_CONTAINERS, vec!["box".to_owned()]).await, []);
    assert_eq!(lattice.stream_state(STREAM).await["bytes"], 0);
}

/// Waits until a host has set room aside for the lattice's own records.
async fn has_reserve(lattice: &Lattice) {
    let request = "$JS.API.STREAM.INFO.ESPALIERRESERVE";
    eventually("the reserve", async || {
        let reply = lattice
            .connection
            .request(request.into(), Default::default(), Instant::now() + PATIENCE)
            .await
            .ok()?;
        let state = serde_json::from_slice::<Value>(&reply).ok()?["state"].take();
        (state["messages"] == 16 && state["last_seq"].as_u64() > Some(16)).then_some(())
    })
    .await;
}

#[tokio::test]
async fn a_lattice_whose_guests_have_filled_jetstream_heals_and_takes_commands() {
    for settings in [
        "jetstream { store_dir: data, max_file_store: 12MB }",
        "jetstream { store_dir: data }\naccounts { A { jetstream { max_file: 12MB }, users: [{ user: a, password: a }] } }\nno_auth_user: a",
    ] {
        let lattice = Lattice::on(Nats::start(settings).await).await;
        let mut first = lattice.host("").await;
        let port = free_port();
        lattice
            .deploy(oam(
                "one",
                &version(&lattice, 1, "").await,
                json!({ "instances": 1 }),
                json!({ "PORT": port }),
            ))
            .await;
        let second = lattice.host("--metrics-address 127.0.0.1:0").await;
        has_reserve(&lattice).await;

        let store = Bound::new("keyvalue", lattice.nats.port, &[]).await;
        let set = |key: usize| SetRequest { key: key.to_string(), value: "x".repeat(100_000), expires: 0 };
        let mut stored = 0;
        while store.call(keyvalue::SET, set(stored)).await.is_ok() {
            stored += 1;
        }
        lattice.doctor_finds("JetStream is full, so guests' writes are refused").await;
        second.measures("espalier_jetstream_full{} 1").await;
        assert_has(store.fails(keyvalue::SET, set(stored)).await, &["JetStream is full", "delete data"]);

        first.process.kill();
        assert_eq!(get_when_ready(format!("http://127.0.0.1:{port}/say/healed")).await, "healed");
        lattice.ok("app undeploy one").await;

        for key in 0..stored / 2 {
            assert!(store.ok(keyvalue::DEL, key.to_string()).await);
        }
        eventually("room for guests", async || store.call(keyvalue::SET, set(0)).await.ok()).await;
        has_reserve(&lattice).await;
        second.measures("espalier_jetstream_full{} 0").await;
    }
}

#[tokio::test]
async fn a_full_server_is_named_with_no_host_up_and_takes_writes_once_its_limit_is_raised() {
    let mut lattice =
        Lattice::on(Nats::start("jetstream { store_dir: data, max_file_store: 8MB }").await).await;
    let host = lattice.host("").await;
    has_reserve(&lattice).await;
    let store = Bound::new("keyvalue", lattice.nats.port, &[]).await;
    let set = |key: usize| SetRequest { key: key.to_string(), value: "x".repeat(100_000), expires: 0 };
    let mut stored = 0;
    while store.call(keyvalue::SET, set(stored)).await.is_ok() {
        stored += 1;
    }
    lattice.doctor_finds("JetStream is full").await;
    drop(host);
    assert_has(
        lattice.doctor_finds("problem: jetstream: JetStream was full").await,
        &["no host", "raise max_file_store"],
    );

    lattice.nats.with_data("sed -i s/8MB/64MB/ nats.conf").await;
    let _host = lattice.host("").await;
    eventually("room for guests", async || store.call(keyvalue::SET, set(stored)).await.ok()).await;
    assert_eq!(store.ok(keyvalue::GET, "0").await.value, set(0).value);
    eventually("no finding", async || (lattice.doctor().await == (true, String::new())).then_some(())).await;
}

#[tokio::test]
async fn a_scheduler_that_cannot_write_says_so_everywhere_until_it_can() {
    let lattice = Lattice::on(Nats::start("jetstream { store_dir: data, max_file_store: 8MB }").await).await;
    let host = lattice.host("--metrics-address 127.0.0.1:0").await;
    lattice.deploy(oam("one", &version(&lattice, 1, "").await, json!({ "instances": 1 }), json!(null))).await;
    has_reserve(&lattice).await;

    // Another user of the server knows nothing of the reserve, and takes that too.
    lattice.jetstream("STREAM.CREATE.OTHER", json!({ "name": "OTHER", "subjects": ["other"] })).await;
    let status = eventually("the scheduler to fail", async || {
        for _ in 0..8 {
            lattice
                .connection
                .request("other".into(), noise(500_000).into(), Instant::now() + PATIENCE)
                .await
                .unwrap();
        }
        Some(lattice.sees("app list").await).filter(|list| list.contains("failed"))
    });
    assert_has(status.await, &["the scheduler cannot work", "JetStream is full"]);
    assert_has(lattice.sees("app status one").await, &["the scheduler cannot work"]);
    lattice.doctor_finds("the scheduler cannot work").await;
    host.measures("espalier_scheduler_stalled{} 1").await;
    assert_has(host.process.log(), &["ERROR", "the scheduler cannot work"]);

    lattice.jetstream("STREAM.DELETE.OTHER", Value::Null).await;
    lattice.app_is("one", "deployed", |_| true).await;
    lattice.ok("app undeploy one").await;
}

#[tokio::test]
async fn large_bodies_and_stored_files_leave_no_consumer_behind() {
    let lattice = Lattice::start().await;
    let front = lattice.host("").await;
    lattice.ok("start provider builtin://httpserver").await;
    let back = lattice.host("--label side=back").await;
    let scaler =
        json!({ "instances": 1, "spread": [{ "name": "back", "requirements": { "side": "back" } }] });
    let status = lattice.deploy(oam("one", &version(&lattice, 1, "").await, scaler, json!(null))).await;
    let url = lattice.link(&text(&status["status"]["components"][0]["id"])).await;
    assert_eq!(post(format!("{url}/mirror"), vec![b'x'; 1 << 20]).await.0, 202);
    // The server would remove them by itself in the end, so the limit is what shows that they go at once.
    lattice.edit_stream("OBJ_default", json!({ "max_consumers": 4 })).await;
    for _ in 0..12 {
        assert_eq!(post(format!("{url}/mirror"), vec![b'x'; 1 << 20]).await.0, 202);
    }
    assert_eq!(lattice.stream_state("OBJ_ESPALIERARTIFACTS_default").await["consumer_count"], 0);
    drop((front, back));
}

#[tokio::test]
async fn a_host_for_which_a_bucket_has_no_consumer_says_so_and_joins_once_it_has() {
    let lattice = Lattice::start().await;
    let _first = lattice.host("").await;
    lattice.edit_stream("KV_LATTICEDATA_default", json!({ "max_consumers": 1 })).await;
    assert_has(
        lattice.doctor_finds("has 1 of the 1 consumers").await,
        &["problem: jetstream", "--max-consumers"],
    );
    let second = Process::spawn(&mut lattice.wash("host"));
    assert_has(second.prints("waiting to start").await, &["raise the stream's max_consumers"]);
    lattice.edit_stream("KV_LATTICEDATA_default", json!({ "max_consumers": 100 })).await;
    let _second = Host::ready(second).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn to_move_many_actors_takes_a_few_messages_for_each() {
    const ACTORS: usize = 100;
    let monitor = free_port();
    let lattice = Lattice::on(
        Nats::start(&format!("jetstream {{ store_dir: data }}\nhttp: 127.0.0.1:{monitor}")).await,
    )
    .await;
    let flags = "--allow-unsigned";
    let mut first = lattice.host(flags).await;
    let component = |number: usize| {
        let module = format!(
            r#"(module (memory (export "memory") 1) (func (export "__guest_call") (param i32 i32) (result i32) i32.const {number}))"#
        );
        let file = lattice.write(&format!("{number}.wasm"), wat::parse_str(module).unwrap());
        json!({ "name": format!("a{number}"), "type": "actor", "properties": { "image": format!("file://{}", file.display()) } })
    };
    let mut manifest = oam("many", "", json!(null), json!(null));
    manifest["spec"]["components"] = (1..=ACTORS).map(component).collect();
    lattice.deploy(manifest).await;
    let second = lattice.host(flags).await;

    let delivered = async || {
        serde_json::from_str::<Value>(&get(format!("http://127.0.0.1:{monitor}/varz")).await.1).unwrap()["out_msgs"].as_u64().unwrap()
    };
    let moved = lattice.subscribe("wasmbus.evt.default.actor_scaled").await;
    let before = delivered().await;
    first.process.kill();
    in_time(moved.take(ACTORS).count()).await;
    let each = (delivered().await - before) / ACTORS as u64;
    assert!(each < 60, "{each} messages for each actor");
    assert_eq!(lattice.inventory(&second).await["actors"].as_array().unwrap().len(), ACTORS);
}

#[tokio::test]
async fn long_calls_start_wherever_there_is_room_also_in_the_first_burst() {
    let lattice = Lattice::start().await;
    let hosts = [lattice.host("").await, lattice.host("").await];
    let mut mock = MockActor::on(&lattice).await;
    let probe = lattice.sign("probe", "probe", "-q").await;
    for host in &hosts {
        lattice.scale(host, &probe, 25).await;
    }
    let url = lattice.serve(&hosts[0], &probe.key).await;
    let calls: Vec<_> = (0..40).map(|_| tokio::spawn(get(format!("{url}/call/{}/say", mock.key)))).collect();
    let mut held = Vec::new();
    for _ in &calls {
        held.push(mock.hold().await);
    }
    futures::future::join_all(held).await;
    for call in calls {
        assert_eq!(call.await.unwrap(), (200, "released".into()));
    }
}

#[tokio::test]
async fn one_actor_cannot_take_all_of_the_memory_for_large_calls() {
    let lattice = Lattice::start().await;
    let front = lattice.host("").await;
    let back = lattice.host("--max-held-bodies 16MiB").await;
    let mut mock = MockActor::on(&lattice).await;
    let caller = lattice.run(&front, "probe", "caller", "-q").await;
    let greedy = lattice.sign("probe", "greedy", "-q").await;
    lattice.scale(&back, &greedy, 100).await;
    lattice.run(&back, "probe", "modest", "-a modest").await;
    let url = lattice.serve(&front, &caller.key).await;
    let greedy_url = lattice.link(&greedy.key).await;
    let flood = || tokio::spawn(post(format!("{greedy_url}/call/{}/say", mock.key), vec![0; 1_000_000]));
    let mut calls = [(); 15].map(|()| flood());
    let refusal = futures::future::select_all(&mut calls).await.0.unwrap();
    assert_eq!(refusal.0, 503);
    assert_eq!(get(format!("{url}/send/modest/950000")).await, (200, "true".into()));
    drop(mock.hold().await);
}

#[tokio::test]
async fn one_actor_cannot_take_all_of_the_calls_from_other_hosts() {
    let lattice = Lattice::start().await;
    let front = lattice.host("").await;
    let back = lattice.host("--max-inbound-calls 16").await;
    let mut mock = MockActor::on(&lattice).await;
    let greedy = lattice.sign("probe", "greedy", "-q").await;
    lattice.scale(&back, &greedy, 100).await;
    let modest = lattice.run(&back, "probe", "modest", "-q").await;
    let url = format!("{}/call/{}/say", lattice.serve(&front, &greedy.key).await, mock.key);
    let mut held = Vec::new();
    for _ in 0..14 {
        tokio::spawn(get(url.clone()));
        held.push(mock.hold().await);
    }
    assert_eq!(get(&url).await.0, 503);
    assert_eq!(get(format!("{}/say/hi", lattice.link(&modest.key).await)).await, (200, "hi".into()));
}
