//! The control interface, as raw JSON and through `wash`.

use std::time::Duration;

use serde_json::{Value, json};

use crate::support::*;

fn counts(inventory: &Value) -> Vec<u64> {
    let groups = inventory["actors"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|actor| actor["instances"].as_array().unwrap());
    groups.map(|group| group["max_instances"].as_u64().unwrap()).collect()
}

#[tokio::test]
async fn a_scale_request_starts_resizes_and_stops_an_actor() {
    let lattice = Lattice::start().await;
    let host = lattice.host("").await;
    let mut events = Events::of(&lattice).await;
    let mut typed = lattice.subscribe("wasmbus.evt.default.actor_scaled").await;
    let greeter = lattice.sign("greeter", "greeter", "-a greeter -r 7").await;
    let scale = async |count: u32| {
        let request = json!({ "actor_id": greeter.key, "actor_ref": greeter.reference(), "count": count });
        assert_eq!(
            lattice.request(&format!("cmd.{}.scale", host.id), request).await,
            json!({ "accepted": true, "error": "" })
        );
    };

    scale(3).await;
    let started = events.next("actors_started").await;
    assert_eq!(
        (&started["count"], &started["claims"]["call_alias"], events.count("actor_started")),
        (&json!(3), &json!("greeter"), 3)
    );
    assert_eq!(events.next("actor_scaled").await["image_ref"], greeter.reference());
    assert!(in_time(futures::StreamExt::next(&mut typed)).await.is_some());
    let actor = &lattice.inventory(&host).await["actors"][0];
    assert_eq!((text(&actor["id"]), &actor["instances"][0]["revision"]), (greeter.key.clone(), &json!(7)));

    // A running actor is not fetched again.
    std::fs::remove_file(&greeter.file).unwrap();
    scale(1).await;
    let stopped = events.next("actors_stopped").await;
    assert_eq!((&stopped["count"], &stopped["remaining"]), (&json!(2), &json!(1)));
    assert_eq!(events.next("actor_scaled").await["max_instances"], 1);
    scale(0).await;
    assert_eq!(events.next("actor_scaled").await["max_instances"], 0);
    assert_eq!(lattice.inventory(&host).await["actors"], json!([]));
}

#[tokio::test]
async fn commands_take_effect_in_the_order_sent_even_while_the_module_loads() {
    let lattice = Lattice::start().await;
    let host = lattice.host("").await;
    let mut events = Events::of(&lattice).await;
    let reference = lattice.sign("greeter", "greeter", "").await.reference();
    let sent = [5, 0, 2, 4, 0, 3];
    for count in sent {
        lattice
            .request(&format!("cmd.{}.scale", host.id), json!({ "actor_ref": reference, "count": count }))
            .await;
    }
    for count in sent {
        assert_eq!(events.next("actor_scaled").await["max_instances"], count);
    }
    assert_eq!(counts(&lattice.inventory(&host).await), [3]);
}

#[tokio::test]
async fn a_stop_by_key_does_not_overtake_a_start_by_reference() {
    let lattice = Lattice::start().await;
    let host = lattice.host("").await;
    let mut events = Events::of(&lattice).await;
    let greeter = lattice.sign("greeter", "greeter", "").await;
    let subject = format!("wasmbus.ctl.default.cmd.{}.scale", host.id);
    for request in [
        json!({ "actor_ref": greeter.reference(), "count": 1 }),
        json!({ "actor_id": greeter.key, "count": 0 }),
    ] {
        lattice.connection.nats().publish(subject.clone(), request.to_string().into()).await.unwrap();
    }
    for count in [1, 0] {
        assert_eq!(events.next("actor_scaled").await["max_instances"], count);
    }
}

#[tokio::test]
async fn a_password_in_a_reference_is_repeated_nowhere() {
    let lattice = Lattice::start().await;
    let host = lattice.host("--log-level debug").await;
    let mut events = Events::of(&lattice).await;
    let key = lattice.sign("greeter", "greeter", "").await.key;
    let reference = "https://me:hunter2@127.0.0.1:1/a:1";
    let mut said = String::new();
    for (verb, count) in [("lp", 1), ("scale", 1), ("scale", 0)] {
        let request =
            json!({ "provider_ref": reference, "actor_ref": reference, "actor_id": key, "count": count });
        said += &lattice.request(&format!("cmd.{}.{verb}", host.id), request).await.to_string();
    }
    events.next("actor_scaled").await;
    said += &format!("{:?}{}", events.seen, host.process.log());
    assert!(said.contains("credentials do not belong") && !said.contains("hunter2"), "{said}");
}

#[tokio::test]
async fn la_adds_and_sa_stops_only_the_groups_that_match() {
    let lattice = Lattice::start().await;
    let host = lattice.host("").await;
    let mut events = Events::of(&lattice).await;
    let greeter = lattice.sign("greeter", "greeter", "").await;
    for app in ["a", "a", "b"] {
        let request = json!({ "actor_ref": greeter.reference(), "count": 2, "annotations": { "app": app } });
        lattice.request(&format!("cmd.{}.la", host.id), request).await;
        events.next("actor_scaled").await;
    }
    assert_eq!(counts(&lattice.inventory(&host).await), [4, 2]);

    let stop = async |app: &str| {
        lattice
            .request(
                &format!("cmd.{}.sa", host.id),
                json!({ "actor_ref": greeter.key, "annotations": { "app": app } }),
            )
            .await
    };
    assert_eq!(stop("a").await["accepted"], true);
    assert_eq!(counts(&lattice.inventory(&host).await), [2]);
    assert_has(text(&stop("c").await["error"]), &["no instances", "annotations"]);
    assert_eq!(lattice.ok(r#"call greeter Greeter.Greet {"name":"b"}"#).await["response"], "Hello, b!");
}

#[tokio::test]
async fn a_malformed_request_gets_a_negative_ack_with_the_reason() {
    let lattice = Lattice::start().await;
    let host = lattice.host("").await;
    let command = |verb: &str| format!("cmd.{}.{verb}", host.id);
    let wide = [
        "auction.actor",
        "auction.provider",
        "linkdefs.put",
        "linkdefs.del",
        "registries.put",
        "espalier.claims.forget",
    ];
    let subjects =
        ["scale", "la", "sa", "lp", "sp", "stop"].map(command).into_iter().chain(wide.map(str::to_owned));
    for subject in subjects {
        for body in ["{\"a\": \"\\", "[]", "null", "\u{0}\u{1}"] {
            let ack = lattice.request(&subject, body).await;
            assert_eq!(ack["accepted"], false, "{subject} {body}");
            assert_has(text(&ack["error"]), &["malformed request"]);
        }
    }
    let key = espalier_claims::KeyKind::Module.generate().unwrap().public_key();
    let cases = [
        (command("scale"), json!({}), "names no actor"),
        (command("scale"), json!({ "actor_ref": "r.test/a:1", "count": -1 }), "count"),
        (
            command("scale"),
            json!({ "actor_ref": "not \"a\" reference", "count": 1 }),
            "not a valid reference",
        ),
        (command("scale"), json!({ "actor_id": "M.>", "count": 1 }), "actor_id"),
        (
            command("la"),
            json!({ "actor_ref": "r.test/a:1", "annotations": { "a": "x".repeat(9000) } }),
            "annotations",
        ),
        (command("sa"), json!({ "actor_ref": key }), "not running"),
        (command("lp"), json!({ "provider_ref": "builtin://httpserver", "link_name": "a.>" }), "link_name"),
        (command("sp"), json!({ "provider_ref": HTTPSERVER }), "not running"),
        (command("dance"), json!({}), "no command \"dance\""),
        (
            "linkdefs.put".into(),
            json!({ "actor_id": key, "provider_id": "V", "contract_id": "a:b" }),
            "provider_id",
        ),
        ("linkdefs.del".into(), json!({ "actor_id": key }), "contract_id"),
    ];
    for (subject, request, reason) in cases {
        let ack = lattice.request(&subject, &request).await;
        assert_eq!(ack["accepted"], false, "{request}");
        assert_has(text(&ack["error"]), &[reason]);
    }
    assert_eq!(lattice.request("ping.hosts", "").await["id"], host.id);
}

#[tokio::test]
async fn a_start_that_fails_after_its_ack_is_an_event() {
    let lattice = Lattice::start().await;
    let host = lattice.host("").await;
    let mut events = Events::of(&lattice).await;
    let missing = format!("file://{}", lattice.path("missing.wasm").display());
    let ack =
        lattice.request(&format!("cmd.{}.scale", host.id), json!({ "actor_ref": missing, "count": 1 })).await;
    assert_eq!(ack["accepted"], true);
    for name in ["actor_start_failed", "actors_start_failed", "actor_scale_failed"] {
        let failure = events.next(name).await;
        assert_eq!(failure["actor_ref"], missing);
        assert_has(text(&failure["error"]), &["missing.wasm", "No such file"]);
    }
    assert_has(
        lattice.fails("start provider builtin://teapot").await,
        &["builtin://teapot", "builtin://httpserver"],
    );
    assert_eq!(events.next("provider_start_failed").await["provider_ref"], "builtin://teapot");
}

#[tokio::test]
async fn only_hosts_that_qualify_bid() {
    let lattice = Lattice::start().await;
    let mut from_variable = lattice.wash("host --allow-file-load");
    from_variable.env("WASMCLOUD_LABEL_zone", "south");
    let north = lattice.host("--label zone=north").await;
    let south = Host::start(from_variable).await;
    let bids = async |kind: &str, request: Value| {
        let subject = format!("wasmbus.ctl.default.auction.{kind}");
        let replies = lattice
            .connection
            .gather(
                subject,
                request.to_string().into(),
                Duration::from_secs(2),
                espalier_client::Until::Timeout,
            )
            .await;
        replies
            .unwrap()
            .iter()
            .map(|bid| text(&serde_json::from_slice::<Value>(bid).unwrap()["host_id"]))
            .collect::<Vec<_>>()
    };
    assert_eq!(
        bids("actor", json!({ "actor_ref": "a", "constraints": { "zone": "north" } })).await,
        [north.id.as_str()]
    );

    assert_eq!(lattice.ok("start provider builtin://httpserver -c zone=south").await["host_id"], south.id);
    assert_eq!(
        bids("provider", json!({ "provider_ref": "builtin://httpserver", "link_name": "default" })).await,
        [north.id.as_str()]
    );
    assert_has(
        lattice.fails("start provider builtin://httpserver -c zone=south").await,
        &["already running"],
    );
    assert_has(
        lattice.fails(format!("start provider builtin://httpserver --host-id {}", south.id)).await,
        &["already running"],
    );
    assert_has(
        lattice.fails("start provider builtin://httpserver -c zone=west").await,
        &["labels zone=west"],
    );
}

#[tokio::test]
async fn a_host_announces_its_start_its_heartbeats_and_its_end() {
    let lattice = Lattice::start().await;
    let mut events = Events::of(&lattice).await;
    let mut host = lattice.host("--heartbeat-interval-ms 100 -l a=b").await;
    assert_eq!(events.next("host_started").await["labels"]["a"], "b");
    let greeter = lattice.run(&host, "greeter", "greeter", "").await;
    lattice.ok("ctl start provider builtin://httpserver").await;
    events.next("provider_started").await;
    let heartbeat = events.next("host_heartbeat").await;
    assert_eq!(heartbeat["actors"], json!({ greeter.key: 1 }));
    assert_eq!(
        heartbeat["providers"],
        json!([{ "public_key": HTTPSERVER, "link_name": "default", "contract_id": "wasmcloud:httpserver" }])
    );

    lattice.ok(format!("stop host {}", &host.id[..8])).await;
    events.next("host_stopped").await;
    // Before that, wadm would answer them by starting things on a host that is going.
    assert_eq!((events.count("provider_stopped"), events.count("actors_stopped")), (0, 0));
    events.next("provider_stopped").await;
    events.next("actors_stopped").await;
    assert!(events.seen.iter().all(|event| event.source() == host.id));
    assert!(host.process.exit().await.success());
}

#[tokio::test]
async fn both_spellings_of_each_command_work_with_names() {
    let lattice = Lattice::start().await;
    let one = lattice.host("").await;
    let two = lattice.host("").await;
    let name = text(&lattice.inventory(&one).await["friendly_name"]);
    let hello = lattice.sign("hello", "hello", "-q").await;

    lattice.ok(format!("scale actor {name} hello_s.wasm")).await;
    assert_eq!(counts(&lattice.inventory(&one).await), [u64::from(u32::MAX)]);
    lattice.ok(format!("ctl scale actor {name} hello ./hello_s.wasm -c 5")).await;
    lattice.ok(format!("ctl stop actor {name} {} --count 2", &hello.key[..5])).await;
    assert_eq!(counts(&lattice.ok(format!("ctl get inventory {name}")).await["inventory"]), [3]);
    lattice.ok(format!("start actor hello_s.wasm --host-id {} --max-instances 2", two.id)).await;
    lattice.ok(format!("ctl start provider builtin://httpserver --host-id {name} -l public")).await;
    lattice.ok("ctl link put hello httpserver wasmcloud:httpserver -l public PORT=0 TOKEN=hunter2").await;

    assert_has(lattice.sees("get hosts -t 1500").await, &[&one.id, &two.id, &name]);
    assert_has(
        lattice.sees("get inventory").await,
        &[&hello.key, HTTPSERVER, "builtin://httpserver", &hello.reference()],
    );
    assert_has(lattice.sees("ctl get claims").await, &[&hello.key, &hello.account]);
    let links = lattice.sees("ctl link query").await;
    assert_has(&links, &[&hello.key, HTTPSERVER, "TOKEN"]);
    assert!(!links.contains("hunter2"));
    assert_has(lattice.sees("get links --show-values").await, &["TOKEN=hunter2"]);

    assert_has(lattice.fails("stop actor hello").await, &["several hosts", &one.id, &two.id]);
    lattice.ok("stop actor hello --all").await;
    lattice.ok("stop provider httpserver wasmcloud:httpserver public").await;
    assert_eq!(lattice.ok("ctl link del hello wasmcloud:httpserver -l public").await["existed"], true);
    for host in [&one, &two] {
        let inventory = lattice.inventory(host).await;
        assert_eq!((&inventory["actors"], &inventory["providers"]), (&json!([]), &json!([])));
    }
}

#[tokio::test]
async fn lattices_and_control_prefixes_keep_hosts_apart() {
    let lattice = Lattice::start().await;
    let host = lattice.host("-x blue --ctl-topic-prefix my.ctl").await;
    assert_eq!(lattice.ok("get hosts -x blue --ctl-topic-prefix my.ctl").await["hosts"][0]["id"], host.id);
    assert_eq!(lattice.ok("get hosts -x blue").await["hosts"], json!([]));
    let failure: Value = serde_json::from_str(&lattice.fails("get links -o json").await).unwrap();
    assert_eq!(failure["success"], false);
    assert_has(text(&failure["error"]), &["no host answers on the lattice \"default\"", "wash up"]);
    assert_has(lattice.fails("get hosts -x a.>").await, &["lattice name"]);
}
