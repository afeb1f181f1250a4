//! Routing: by key, alias and link, on one host and across several.

use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn a_call_by_alias_crosses_hosts_behind_leaf_nodes() {
    let (hub, leaves) = Nats::hub_and_leaves().await;
    let lattice = Lattice::on(hub).await;
    let front = lattice.host(&format!("--nats-port {} --js-domain hub", leaves[0].port)).await;
    let back = lattice.host(&format!("--nats-port {} --js-domain hub", leaves[1].port)).await;

    lattice.run(&back, "greeter", "greeter", "-a greeter").await;
    let hello = lattice.run(&front, "hello", "hello", "-q").await;
    let url = lattice.serve(&front, &hello.key).await;
    assert_eq!(get(format!("{url}/greet?name=Zo%C3%AB")).await, (200, "Hello, Zoë!\n".into()));
}

#[tokio::test]
async fn a_call_within_one_host_never_touches_nats() {
    let mut lattice = Lattice::start().await;
    let host = lattice.host("").await;
    lattice.run(&host, "greeter", "greeter", "-a greeter").await;
    let hello = lattice.run(&host, "hello", "hello", "-q").await;
    let url = format!("{}/greet?name=Ada", lattice.serve(&host, &hello.key).await);

    let everything = lattice.subscribe(">").await;
    assert_eq!(get(&url).await, (200, "Hello, Ada!\n".into()));
    lattice.inventory(&host).await;
    for message in lattice.heard(everything).await {
        let content = format!("{} {}", message.subject, String::from_utf8_lossy(&message.payload));
        assert!(!["wasmbus.rpc", "Ada", "Greet"].iter().any(|trace| content.contains(trace)), "{content}");
    }

    lattice.nats.process.kill();
    host.process.prints("lost the NATS server").await;
    assert_eq!(get(&url).await, (200, "Hello, Ada!\n".into()));
}

#[tokio::test]
async fn http_servers_on_two_hosts_reach_an_actor_on_a_third() {
    let lattice = Lattice::start().await;
    let hosts = [lattice.host("").await, lattice.host("").await, lattice.host("").await];
    let hello = lattice.run(&hosts[0], "hello", "hello", "-q").await;
    lattice.serve(&hosts[1], &hello.key).await;
    lattice.ok(format!("start provider builtin://httpserver --host-id {}", hosts[2].id)).await;
    for url in lattice.urls(&hello.key, 2).await {
        assert_eq!(get(url).await, (200, "Hello from Espalier!\n".into()));
    }
}

#[tokio::test]
async fn link_actor_and_provider_may_arrive_in_any_order() {
    let lattice = Lattice::start().await;
    let front = lattice.host("").await;
    let back = lattice.host("").await;
    let hello = lattice.sign("hello", "hello", "-q").await;
    let port = free_port();
    let steps = [
        format!("link put {} httpserver wasmcloud:httpserver PORT={port}", hello.key),
        format!("start actor hello_s.wasm --host-id {}", back.id),
        format!("start provider builtin://httpserver --host-id {}", front.id),
    ];
    for order in [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]] {
        for step in order {
            lattice.ok(&steps[step]).await;
        }
        assert_eq!(
            get_when_ready(format!("http://127.0.0.1:{port}")).await,
            "Hello from Espalier!\n",
            "{order:?}"
        );
        lattice.ok(format!("stop provider {} httpserver default wasmcloud:httpserver", front.id)).await;
        lattice.ok(format!("stop actor {} hello", back.id)).await;
        lattice.ok("link del hello wasmcloud:httpserver").await;
    }
}

#[tokio::test]
async fn an_actor_built_on_the_classic_sdk_runs_unchanged() {
    let lattice = Lattice::start().await;
    let host = lattice.host("").await;
    lattice.run(&host, "greeter", "greeter", "-a greeter").await;
    let classic = lattice.run(&host, "classic", "classic", "-q").await;
    let (status, body) = get(format!("{}/door?Ada", lattice.serve(&host, &classic.key).await)).await;
    assert_eq!((status, body.strip_prefix("Hello, Ada! 7 ").map(str::len)), (200, Some(36)), "{body}");
    host.process.prints("classic actor serves /door").await;
    assert_eq!(lattice.ok("call classic Actor.HealthRequest {}").await["response"]["healthy"], true);
}

#[tokio::test]
async fn wash_call_takes_a_key_a_prefix_a_name_or_an_alias() {
    let lattice = Lattice::start().await;
    let host = lattice.host("").await;
    let greeter = lattice.run(&host, "greeter", "doorman", "-a front/desk").await;
    for name in [&greeter.key, &greeter.key[..6], "doorman", "front/desk"] {
        assert_eq!(
            lattice.sees(format!(r#"call {name} Greeter.Greet {{"name":"Ada"}}"#)).await,
            "Hello, Ada!\n"
        );
    }
    lattice.write("visitor.json", "\u{feff}{\"name\": \"Bo\"}\r\n");
    lattice.ok("call doorman Greeter.Greet --data visitor.json --save reply").await;
    assert_eq!(std::fs::read(lattice.path("reply")).unwrap(), b"\xaaHello, Bo!");
    assert_has(
        lattice.fails("call doorman Greeter.Wave").await,
        &["no operation \"Greeter.Wave\"", "Greeter.Greet"],
    );
    assert_has(lattice.fails("call doorman Greeter.Greet {name").await, &["not JSON"]);
    assert_has(lattice.fails("call nobody Greeter.Greet").await, &["no actor is called \"nobody\""]);
}

#[tokio::test]
async fn every_call_gets_a_fresh_instance() {
    let lattice = Lattice::start().await;
    let host = lattice.host("").await;
    let probe = lattice.run(&host, "probe", "probe", "-q").await;
    let url = lattice.serve(&host, &probe.key).await;
    for _ in 0..5 {
        assert_eq!(get(format!("{url}/count")).await, (200, "1".into()));
    }
}

#[tokio::test]
async fn what_is_missing_is_named_with_its_fix() {
    let lattice = Lattice::start().await;
    let host = lattice.host("").await;
    let probe = lattice.run(&host, "probe", "probe", "-q -k").await;
    let stopped = lattice.run(&host, "greeter", "greeter", "-a front-desk").await;
    lattice.scale(&host, &stopped, 0).await;
    let url = lattice.serve(&host, &probe.key).await;
    let link = format!("wash link put {} <provider> wasmcloud:keyvalue", probe.key);
    let cases = [
        ("nobody", 500, ["no actor has the call alias \"nobody\"", "--call-alias nobody"]),
        ("Front-Desk", 500, ["no actor has the call alias", "call \"front_desk\""]),
        ("front_desk", 503, ["no host runs actor", &stopped.key]),
        ("wasmcloud:keyvalue", 500, ["has no link for wasmcloud:keyvalue", &link]),
        ("wasmcloud:messaging", 500, ["has no claim to wasmcloud:messaging", "--cap wasmcloud:messaging"]),
    ];
    for (target, expected, parts) in cases {
        let (status, body) = get(format!("{url}/call/{target}/say")).await;
        assert_has(&body, &parts);
        assert_eq!(status, expected, "{body}");
    }
}

#[tokio::test]
async fn an_actor_reaches_a_provider_over_its_link_from_any_host() {
    let lattice = Lattice::start().await;
    let near = lattice.host("").await;
    let far = lattice.host("").await;
    let probe = lattice.run(&near, "probe", "probe", "-q").await;
    lattice.serve(&near, &probe.key).await;
    // The HTTP server has no operations, and it alone can say so.
    let call = r#"call probe Probe.Do "call/wasmcloud:httpserver/x""#;
    assert_has(lattice.fails(call).await, &["the HTTP server only calls actors"]);
    lattice.scale(&far, &probe, 1).await;
    lattice.scale(&near, &probe, 0).await;
    assert_has(lattice.fails(call).await, &["the HTTP server only calls actors"]);
    lattice.ok("stop provider httpserver").await;
    assert_has(lattice.fails(call).await, &["no host runs provider", "wash start provider"]);
}

#[tokio::test]
async fn a_count_is_a_limit_on_concurrent_calls() {
    let lattice = Lattice::start().await;
    let host = lattice.host("").await;
    let mut mock = MockActor::on(&lattice).await;
    let probe = lattice.run(&host, "probe", "probe", "-q").await;
    let url = lattice.serve(&host, &probe.key).await;
    let held = tokio::spawn(get(format!("{url}/call/{}", mock.key)));
    let release = mock.hold().await;
    assert_has(lattice.fails(r#"call probe Probe.Do "say/x" -t 500"#).await, &["timed out"]);

    lattice.scale(&host, &probe, 2).await;
    assert_eq!(lattice.ok(r#"call probe Probe.Do "say/x""#).await["response"], json!("x"));
    release.await;
    assert_eq!(held.await.unwrap(), (200, "released".into()));
}

#[tokio::test]
async fn two_actors_that_call_each_other_at_once_do_not_deadlock() {
    let lattice = Lattice::start().await;
    let hosts = [lattice.host("").await, lattice.host("").await];
    let mut mock = MockActor::on(&lattice).await;
    lattice.run(&hosts[0], "probe", "ping", "-a ping").await;
    lattice.run(&hosts[1], "probe", "pong", "-a pong").await;
    let calls = [("ping", "pong"), ("pong", "ping")].map(|(from, to)| {
        let line = format!(r#"call {from} Probe.Do "then/{}/call/{to}/say/through" -t 50000"#, mock.key);
        tokio::spawn(User::output(lattice.wash(&line)))
    });
    // Each now holds its actor's only turn.
    futures::future::join_all([mock.hold().await, mock.hold().await]).await;
    for call in calls {
        assert_eq!(call.await.unwrap().stdout, b"through\n");
    }
}
