//! Named configuration and secrets, from the command line into guests and links.

use serde_json::json;

use crate::support::*;

fn workload(port: u16) -> String {
    format!(
        "apiVersion: runtime.wasmcloud.dev/v1alpha1
kind: WorkloadDeployment
metadata: {{ name: env }}
spec:
  template:
    spec:
      hostInterfaces: [{{ namespace: wasi, package: http, config: {{ port: {port} }} }}]
      components:
        - name: env
          image: ./component_s.wasm
          localResources:
            environment:
              secretFrom: [{{ name: early }}, {{ name: late }}]
              configFrom: [{{ name: early }}, {{ name: late }}]
              config: {{ A: inline, B: inline, C: inline, D: inline, E: inline }}
---
{{ apiVersion: v1, kind: ConfigMap, metadata: {{ name: early }}, data: {{ B: config-1, C: config-1, D: config-1 }} }}
---
{{ apiVersion: v1, kind: ConfigMap, metadata: {{ name: late }}, data: {{ C: config-2, E: config-2 }} }}
---
{{ apiVersion: v1, kind: Secret, metadata: {{ name: early }}, data: {{ D: aHVudGVyLTE= }}, stringData: {{ E: hunter-1 }} }}
"
    )
}

#[tokio::test]
async fn a_guest_gets_its_variables_in_order_and_as_they_change_and_nats_sees_no_secret() {
    let lattice = Lattice::start().await;
    let host = lattice.host("").await;
    let port = free_port();
    let everything = lattice.subscribe(">").await;
    lattice.sign("component", "component", "-q").await;
    assert_has(
        lattice.fails_to_deploy(workload(port)).await,
        &["app.yaml:13: error", "the secret \"late\" does not exist", "wash secrets put late"],
    );
    assert_eq!(
        (lattice.ok("app list").await["applications"].take(), lattice.ok("config list").await["sets"].take()),
        (json!([]), json!([]))
    );

    lattice.ok("secrets put late E=hunter-2").await;
    lattice.deploy(workload(port)).await;
    let variables = async || get(format!("http://127.0.0.1:{port}/env")).await.1;
    assert_eq!(
        variables().await,
        r#"[("A", "inline"), ("B", "config-1"), ("C", "config-2"), ("D", "hunter-1"), ("E", "hunter-2")]"#
    );
    lattice.write("value", "hunter-3\r\n");
    lattice.ok("secrets put late --file E=value").await;
    lattice.ok("config del late C").await;
    assert_has(variables().await, &[r#"("C", "config-1")"#, r#"("E", "hunter-3")"#]);

    lattice.write("app.yaml", workload(port).replace("E: hunter-1", "E: hunter-4"));
    let mut told = host.process.log();
    for command in [
        "secrets get late",
        "secrets get late E -o json",
        "secrets list",
        "app get env",
        "app diff app.yaml",
        "get links -o json",
    ] {
        told += &lattice.sees(command).await;
    }
    assert_has(&told, &["+ Secret[early].E", "+ ConfigMap[late].C"]);
    assert_eq!(lattice.sees("secrets get late E --show").await, "hunter-3\n");
    told.extend(
        lattice
            .heard(everything)
            .await
            .iter()
            .map(|message| String::from_utf8_lossy(&message.payload).into_owned()),
    );
    assert!(!told.contains("hunter") && !told.contains("aHVudGVy"));
    assert_has(lattice.fails("secrets del late F").await, &["has no key \"F\""]);
    assert_has(lattice.fails("secrets del late").await, &["the application \"env\" needs"]);
}

#[tokio::test]
async fn a_link_follows_its_secret_and_a_host_without_the_key_serves_nothing() {
    let lattice = Lattice::start().await;
    let seed = lattice.new_seed("cluster").await;
    let ports = [free_port(), free_port()];
    let host = lattice.host(&format!("--secrets-seed {seed}")).await;
    let probe = lattice.run(&host, "probe", "probe", "-q").await;
    lattice.ok("start provider builtin://httpserver").await;
    let link = "link put probe httpserver wasmcloud:httpserver --secret site";
    assert_has(lattice.fails(link).await, &["wash secrets put site"]);
    assert_has(lattice.fails("secrets put site PORT=1").await, &["the same --secrets-seed"]);
    assert!(!lattice.fails("secrets put PORT=hunter2 A=1").await.contains("hunter2"));

    lattice.ok(format!("secrets put site PORT={} --secrets-seed {seed}", ports[0])).await;
    lattice.ok(link).await;
    assert_eq!(lattice.urls(&probe.key, 1).await, [format!("http://127.0.0.1:{}", ports[0])]);
    lattice.ok(format!("secrets put site PORT={} --secrets-seed {seed}", ports[1])).await;
    get_when_ready(format!("http://127.0.0.1:{}/version", ports[1])).await;
    assert_has(lattice.fails("secrets del site").await, &["the link of"]);

    let stranger = lattice.host("").await;
    lattice.ok(format!("start provider builtin://httpserver --host-id {}", stranger.id)).await;
    assert_has(
        lattice.sees("get links").await,
        &["the secret \"site\"", &format!("FAILED on {}", stranger.id), "is sealed with the key"],
    );
}
