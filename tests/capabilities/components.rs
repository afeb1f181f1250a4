//! What components import, served through links.

use std::time::Instant;

use crate::support::*;

/// The test component with every claim on one host, and another host for its providers.
async fn start() -> (Lattice, [Host; 2], Actor, String) {
    let lattice = Lattice::start().await;
    let hosts = <[Host; 2]>::from(tokio::join!(lattice.host(""), lattice.host("")));
    let actor = lattice.sign("component", "component", "-q -k -f -g --http_client").await;
    lattice.scale(&hosts[0], &actor, 4).await;
    let url = lattice.serve(&hosts[0], &actor.key).await;
    (lattice, hosts, actor, url)
}

async fn says(url: &str, path: &str) -> String {
    let (status, body) = get(format!("{url}/{path}")).await;
    assert_eq!(status, 200, "{path}: {body}");
    body
}

async fn bytes(url: String) -> Vec<u8> {
    http_client().get(url).send().await.unwrap().error_for_status().unwrap().bytes().await.unwrap().into()
}

async fn check_keys(url: &str) {
    let url = format!("{url}/keys");
    assert_eq!(post(format!("{url}//set/raw"), [0xff, 0, 0xfe]).await.0, 200);
    assert_eq!(bytes(format!("{url}//get/raw")).await, [0xff, 0, 0xfe]);
    assert_eq!(says(&url, "default/add/n/5000000000").await, "5000000000");
    assert_eq!(says(&url, "/add/n/9223372031854775807").await, i64::MAX.to_string());
    for path in ["/add/n/1", "/add/raw/1", "/add/new/18446744073709551615"] {
        assert_has(get(format!("{url}/{path}")).await.1, &["whole number"]);
    }
    assert_eq!(says(&url, "/get-many/raw/none").await, r#"[Some(("raw", [255, 0, 254])), None]"#);
    says(&url, "a*/fill/1100").await;
    assert_eq!(says(&url, "a*/list").await.split(' ').count(), 1100);
    assert_eq!(says(&url, "ab/add/n/1").await, "1");
    assert_eq!((says(&url, "/list").await, says(&url, "ab/list").await), ("n raw".into(), "n".into()));
    says(&url, "/delete-many/raw/none").await;
    says(&url, "ab/delete/n").await;
    assert_eq!(
        (says(&url, "/exists/raw").await, says(&url, "/exists/n").await),
        ("false".into(), "true".into())
    );
    assert_eq!(says(&url, "ab/list").await, "");
}

#[tokio::test]
async fn keys_are_kept_in_jetstream_or_in_the_link_that_a_bucket_names() {
    let ((lattice, hosts, actor, url), redis) = tokio::join!(start(), Redis::start());
    assert_has(
        get(format!("{url}/keys//get/a")).await.1,
        &["no link for wasmcloud:keyvalue", "wash link put"],
    );
    lattice.provide(&hosts[0], "keyvalue", &actor, "").await;
    check_keys(&url).await;

    lattice.ok(format!("start provider redis -l cache --host-id {}", hosts[1].id)).await;
    lattice.ok(format!("link put component redis wasi:keyvalue -l cache URL={}", redis.url)).await;
    assert_eq!(says(&url, "keys/cache/add/n/2").await, "2");
    lattice.ok("link del component wasi:keyvalue -l cache").await;
    assert_eq!(says(&url, "keys/cache/exists/n").await, "false");
}

#[tokio::test]
async fn keys_are_kept_in_redis_and_shared_with_classic_actors() {
    let ((lattice, hosts, actor, url), redis) = tokio::join!(start(), Redis::start());
    lattice.provide(&hosts[0], "redis", &actor, &format!("URL={}", redis.url)).await;
    check_keys(&url).await;
    let classic = Bound::new("redis", 0, &[("URL", &redis.url)]).await;
    says(&url, "keys//add/shared/7").await;
    assert_eq!(classic.ok(espalier_contracts::keyvalue::GET, "shared").await.value, "7");
}

#[tokio::test]
async fn a_guest_that_runs_alone_has_keys_and_blobs_too() {
    let user = User::new();
    user.write("component.wasm", guest("component"));
    let process =
        Process::spawn(&mut user.wash("run --address 127.0.0.1:0 --config a=1 --env B=2 component.wasm"));
    let url = process.prints("Serving ").await;
    check_keys(&url).await;
    check_blobs(&url).await;
    assert_eq!(says(&url, "env").await, r#"[("B", "2")]"#);
    assert_has(says(&url, "config").await, &[r#"Some(Some("1"))"#]);
    assert_eq!(says(&url, &format!("fetch/{}/inner", &url[7..])).await, "hello");
    assert_has(get(format!("{url}/request/a")).await.1, &["no lattice", "wash dev"]);
}

async fn check_blobs(url: &str) {
    let url = format!("{url}/blobs");
    let large = noise(3_000_000);
    for (way, name, content) in [
        ("put", "a", &large[..]),
        ("put-late", "b", &large),
        ("put", "c", &[]),
        ("put-unfinished", "d", b"d"),
    ] {
        assert_eq!(post(format!("{url}/{way}/{name}"), content).await, (200, "()".into()));
    }
    assert!(bytes(format!("{url}/get/a")).await == large && bytes(format!("{url}/get/b")).await == large);
    assert!(bytes(format!("{url}/range/a/900000/2000000")).await == large[900_000..=2_000_000]);
    assert_eq!((says(&url, "get/c").await, says(&url, "has/d").await), ("".into(), "false".into()));
    for path in ["copy/a/e", "move/b/f", "move/f/f", "delete/a"] {
        says(&url, path).await;
    }
    assert!(bytes(format!("{url}/get/f")).await == large);
    assert_eq!(says(&url, "size/e").await, "3000000");
    assert_eq!(says(&url, "list").await, r#"((["c", "e"], false), (["f"], true))"#);
    assert_has(get(format!("{url}/get/a")).await.1, &["no object"]);
    says(&url, "clear").await;
    assert_eq!(says(&url, "list").await, "(([], true), ([], true))");
    assert_eq!(says(&url, "remove").await, "false");
}

#[tokio::test]
async fn blobs_flow_to_and_from_a_provider_on_another_host() {
    let (lattice, hosts, actor, url) = start().await;
    lattice.provide(&hosts[1], "blobstore", &actor, "").await;
    check_blobs(&url).await;
    lattice.logs("component", &["warn: an object was not stored"]).await;
}

#[tokio::test]
async fn outgoing_requests_flow_through_the_link_and_obey_it() {
    let (lattice, hosts, actor, url) = start().await;
    let own = format!("{url}/fetch/{}", &url[7..]);
    assert_has(get(&own).await.1, &["HttpRequestDenied"]);
    lattice.logs("component", &["no link for wasmcloud:httpclient"]).await;
    // First from another host, and then from the component's own.
    for host in hosts.iter().rev() {
        lattice.provide(host, "httpclient", &actor, "ALLOWED_HOSTS=127.0.0.1").await;
        assert_eq!(says(&own, "").await, "hello");
        assert_eq!(post(format!("{own}/size"), noise(3_000_000)).await, (200, "3000000".into()));
        assert_eq!(bytes(format!("{own}/megabytes/5")).await.len(), 5_000_000);
        let cut = async {
            http_client().get(format!("{own}/trap/200")).send().await?.error_for_status()?.text().await
        };
        assert!(cut.await.is_err());
        assert_has(get(format!("{url}/fetch/localhost:{}", free_port())).await.1, &["HttpRequestDenied"]);
        assert_has(get(format!("{url}/fetch/127.0.0.1:{}", free_port())).await.1, &["ConnectionRefused"]);
    }
}

#[tokio::test]
async fn messages_reach_the_handler_and_leave_through_the_consumer() {
    let (lattice, hosts, actor, url) = start().await;
    lattice.provide(&hosts[1], "messaging", &actor, "SUBSCRIPTION=ask.*").await;
    let reply = lattice.connection.request("ask.one".into(), "hi".into(), Instant::now() + PATIENCE).await;
    assert_eq!(reply.unwrap(), "ask.one hi");
    assert_eq!(says(&url, "request/ask.two").await, "ask.two ping");
    assert_has(get(format!("{url}/request/nobody")).await.1, &["nobody is subscribed"]);
}

#[tokio::test]
async fn it_gets_only_the_variables_and_values_that_the_operator_gave() {
    let (lattice, hosts, _, url) = start().await;
    assert_eq!(
        (says(&url, "env").await, says(&url, "config").await),
        ("[]".into(), "(Some(None), Some([]))".into())
    );
    let events = lattice.subscribe("wasmbus.evt.>").await;
    lattice
        .ok(format!("scale actor {} component --env TOKEN=hunter2 --env USER --env UNSET", hosts[0].id))
        .await;
    lattice.ok("config put --entity component a=1 b=2").await;
    assert_eq!(says(&url, "env").await, r#"[("TOKEN", "hunter2"), ("USER", "tester")]"#);
    let all = r#"(Some(Some("1")), Some([("a", "1"), ("b", "2")]))"#;
    eventually("the values", async || (says(&url, "config").await == all).then_some(())).await;
    let told = format!(
        "{:?}{}{}",
        lattice.heard(events).await,
        lattice.inventory(&hosts[0]).await,
        hosts[0].process.log()
    );
    assert!(!told.contains("hunter2"));
}

#[tokio::test]
async fn what_it_says_is_kept_and_cannot_drive_the_hosts_terminal() {
    let (lattice, hosts, _, url) = start().await;
    let follower = Process::spawn(&mut lattice.wash("logs -f component"));
    says(&url, "say").await;
    lattice
        .logs("component", &["stdout: to stdout", "stderr: to \x1b[2Jstderr", "debug: part: to the log"])
        .await;
    assert_eq!(follower.prints("DEBUG ").await, "part: to the log");
    hosts[0].process.prints(r"to \u{1b}[2Jstderr").await;
}

#[tokio::test]
async fn claims_bind_a_component_as_they_do_a_module() {
    let lattice = Lattice::start().await;
    let host = lattice.host("").await;
    lattice.write("counter.wasm", guest("counter"));
    let signed = User::output(lattice.wash("claims sign counter.wasm -q")).await;
    assert_has(String::from_utf8_lossy(&signed.stderr), &["--cap wasmcloud:keyvalue"]);
    let counter = lattice.run(&host, "counter", "counter", "-q").await;
    lattice.provide(&host, "keyvalue", &counter, "").await;
    assert_has(get(lattice.serve(&host, &counter.key).await).await.1, &["no claim to wasmcloud:keyvalue"]);

    assert_has(lattice.fails("start actor counter.wasm").await, &["not signed"]);
    let mut altered = std::fs::read(&counter.file).unwrap();
    let place = altered.windows(6).position(|window| window == b"Visits").unwrap();
    altered[place] = b'v';
    lattice.write("altered.wasm", altered);
    assert_has(lattice.fails("start actor altered.wasm").await, &["hash does not match"]);
    assert_has(lattice.fails("run altered.wasm").await, &["hash does not match"]);
}

#[tokio::test]
async fn an_import_is_served_in_any_version_that_fits_and_else_refused_by_name() {
    let lattice = Lattice::start().await;
    let _host = lattice.host("").await;
    let log = r#"(type $l (enum "trace" "debug" "info" "warn" "error" "critical")) (export "level" (type $level (eq $l)))
        (export "log" (func (param "level" $level) (param "context" string) (param "message" string)))"#;
    let config = r#"(type $e (variant (case "upstream" string) (case "io" string))) (export "config-error" (type $error (eq $e)))
        (export "get" (func (param "key" string) (result (result (option string) (error $error)))))"#;
    let now = r#"(export "now" (func (result u64)))"#;
    let other = r#"(export "log" (func))"#;
    let cases = [
        ("wasi:logging/logging", log, true),
        ("wasi:config/runtime@0.2.0-draft", config, true),
        ("wasi:config/store@0.2.0-draft", config, true),
        ("wasi:clocks/monotonic-clock@0.2.0", now, true),
        ("wasi:clocks/monotonic-clock@0.2.99", now, true),
        ("wasi:clocks/monotonic-clock@0.3.0", now, false),
        ("wasi:clocks/sundial@0.2.0", now, false),
        ("wasi:logging/logging@0.1.0-draft", other, false),
        ("wasi:webgpu/webgpu@0.0.1", other, false),
        ("wasmcloud:messaging/consumer@0.3.0", other, false),
        ("acme:rocket/launcher", other, false),
    ];
    for (number, (name, items, is_served)) in cases.into_iter().enumerate() {
        lattice
            .sign_text(&format!(r#"(component (import "{name}" (instance {items})))"#), &format!("c{number}"))
            .await;
        match is_served {
            true => drop(lattice.ok(format!("start actor c{number}_s.wasm")).await),
            false => assert_has(lattice.fails(format!("start actor c{number}_s.wasm")).await, &[name]),
        }
    }
}
