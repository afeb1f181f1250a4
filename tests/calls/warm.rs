//! Instances that are kept between calls, and those that are not.

use serde_json::json;

use crate::support::*;

async fn counts(url: &str) -> [String; 2] {
    [get(format!("{url}/count")).await.1, get(format!("{url}/count")).await.1]
}

#[tokio::test]
async fn only_a_warm_instance_remembers_and_not_past_a_trap_a_change_or_a_pause() {
    let lattice = Lattice::start().await;
    let host = lattice.host("").await;
    lattice.ok("start provider builtin://httpserver").await;
    for (kind, trap) in [("probe", "unknown"), ("component", "trap/0")] {
        let actor = lattice.run(&host, kind, kind, "-q").await;
        let url = lattice.link(&actor.key).await;
        assert_eq!(counts(&url).await, ["1", "1"]);
        lattice.ok(format!("start actor {kind}_s.wasm --warm")).await;
        assert_eq!(counts(&url).await, ["1", "1"], "a count that did not ask for it is there too");
        lattice.scale(&host, &actor, 0).await;
        assert_eq!(counts(&url).await, ["1", "2"]);

        let _ = async { http_client().get(format!("{url}/{trap}")).send().await?.bytes().await }.await;
        assert_eq!(counts(&url).await, ["1", "2"]);
        lattice.ok(format!("scale actor {} {kind} --count 1 --warm --env A=1", host.id)).await;
        assert_eq!(counts(&url).await, ["1", "2"]);
        lattice.ok(format!("update actor {kind} {kind}_s.wasm")).await;
        assert_eq!(counts(&url).await, ["1", "2"]);
    }
    // Asking would end the pause, so this has to sit it out.
    let url = lattice.urls(&text(&lattice.ok("inspect probe_s.wasm").await["module"]), 1).await.remove(0);
    tokio::time::sleep(std::time::Duration::from_secs(7)).await;
    assert_eq!(counts(&url).await, ["1", "2"]);
}

#[tokio::test]
async fn a_warm_instance_serves_ten_thousand_calls() {
    let lattice = Lattice::start().await;
    let host = lattice.host("--call-timeout-ms 20000").await;
    let caller = lattice.run(&host, "probe", "caller", "-q").await;
    let mut manifest =
        oam("one", &version(&lattice, 1, "-a app").await, json!({ "instances": 1 }), json!(null));
    manifest["metadata"]["annotations"]["espalier.dev/instances"] = "warm".into();
    lattice.deploy(manifest).await;
    let url = lattice.serve(&host, &caller.key).await;
    get(format!("{url}/call/app/count")).await;
    for _ in 0..2 {
        assert_eq!(get(format!("{url}/many/4999/app")).await.0, 200);
    }
    assert_eq!(counts(&format!("{url}/call/app")).await, ["2", "1"]);
}

#[tokio::test]
async fn a_warm_component_that_leaks_its_response_or_spins_is_ended_all_the_same() {
    let lattice = Lattice::start().await;
    let _host = lattice.host("--call-timeout-ms 1000").await;
    lattice.ok("start provider builtin://httpserver").await;
    for (kind, path) in [("component", "leaked"), ("probe", "spin")] {
        let actor = lattice.sign(kind, kind, "-q").await;
        lattice.ok(format!("start actor {kind}_s.wasm --warm")).await;
        let url = lattice.link(&actor.key).await;
        assert_eq!(counts(&url).await, ["1", "2"]);
        let outcome = async {
            http_client().get(format!("{url}/{path}")).send().await?.error_for_status()?.bytes().await
        };
        assert!(outcome.await.is_err());
        assert_eq!(counts(&url).await, ["1", "2"]);
    }
}

#[tokio::test]
async fn an_idle_instance_gives_way_to_a_call() {
    let lattice = Lattice::start().await;
    let host = lattice.host("--max-instances 2").await;
    lattice.sign("probe", "idle", "").await;
    lattice.ok("start actor idle_s.wasm --warm").await;
    lattice.run(&host, "probe", "outer", "").await;
    lattice.run(&host, "probe", "inner", "-a inner").await;
    let count = async || lattice.ok(r#"call idle Probe.Do "count""#).await["response"].take();
    assert_eq!([count().await, count().await], ["1", "2"]);
    assert_eq!(lattice.ok(r#"call outer Probe.Do "call/inner/say/hi""#).await["response"], "hi");
    assert_eq!(count().await, "1");
}

#[tokio::test]
async fn a_guest_that_fails_at_every_second_call_is_run_fresh_with_a_warning() {
    let lattice = Lattice::start().await;
    let host = lattice.host("").await;
    let once = r#"(module (memory (export "memory") 1) (global $used (mut i32) (i32.const 0))
        (func (export "__guest_call") (param i32 i32) (result i32)
            (if (global.get $used) (then unreachable)) (global.set $used (i32.const 1)) (i32.const 1)))"#;
    lattice.sign_text(once, "once").await;
    lattice.ok("start actor once_s.wasm --warm").await;
    let mut failures = 0;
    for _ in 0..12 {
        failures +=
            usize::from(!User::output(lattice.wash("call once Any.Operation")).await.status.success());
    }
    assert_eq!(failures, 3);
    lattice.logs("once", &["warn: this actor gets a fresh instance", "failed at its second call"]).await;
    let (is_healthy, findings) = lattice.doctor().await;
    assert_has(
        findings,
        &["warning: hosts: ", r#""once" gets a fresh instance"#, "failed at its second call"],
    );
    assert!(is_healthy);

    lattice.ok(format!("scale actor {} once --count 1", host.id)).await;
    assert_eq!(lattice.doctor().await, (true, String::new()), "it is no longer meant to be warm");
}
