//! Hosts inside other programs: `examples/embedded-host`, and two in the test's own process.

use espalier_claims::KeyKind;
use espalier_node::Config;
use espalier_protocol::{DEFAULT_CONTROL_PREFIX, Subjects};
use espalier_providers::Capabilities;
use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn a_component_calls_the_capability_of_an_embedded_host() {
    let lattice = Lattice::start().await;
    let seed = lattice.new_seed("cluster").await;
    let start = || {
        let mut command = lattice.other(&program("examples/embedded-host"), "");
        command.env("WASMCLOUD_CLUSTER_SEED", &seed);
        Host::start(command)
    };
    let mut near = start().await;
    let far = start().await;
    let actor = lattice.run(&near, "reception", "reception", "--cap example:tickets").await;
    let call = format!(r#"call reception welcome("Ada") --cluster-seed {seed}"#);
    assert_has(lattice.sees(&call).await, &["has no link for example:tickets"]);

    lattice.provide(&far, "tickets", &actor, "FIRST=41").await;
    assert_has(lattice.sees(&call).await, &["Ada, you are number 41"]);
    assert_has(lattice.sees(&call).await, &["Ada, you are number 42"]);
    // The provider's copy on the actor's own host goes first.
    lattice.ok(format!("start provider builtin://tickets --host-id {}", near.id)).await;
    assert_has(lattice.sees(&call).await, &["Ada, you are number 41"]);

    lattice.ok(format!("stop host {}", near.id)).await;
    assert!(near.process.exit().await.success());
}

#[tokio::test]
async fn every_command_of_a_wash_with_one_more_capability_knows_it() {
    let lattice = Lattice::start().await;
    let wash = |line: &str| lattice.other(&program("examples/wash-with-tickets"), line);
    let says = async |line: &str| {
        let output = User::output(wash(line)).await;
        let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(output.status.success(), "{line}: {text}");
        text
    };
    assert_has(says("get providers --describe tickets").await, &["FIRST", "The first number"]);

    lattice.write("p/wasmcloud.toml", "name = 'p'\nlanguage = 'rust'\ntype = 'component'");
    lattice.write("p/wit/world.wit", include_str!("../../examples/components/reception/wit/world.wit"));
    assert_has(says("wit fetch p").await, &["Fetched example:tickets@0.1.0"]);

    lattice.write("reception.wasm", guest("reception"));
    assert_has(says("claims sign reception.wasm").await, &["sign with --cap example:tickets"]);
    says("claims sign reception.wasm --cap example:tickets").await;

    let manifest = |config| {
        let interface = json!({ "namespace": "example", "package": "tickets", "config": config });
        let spec = json!({ "components": [{ "name": "reception", "image": "./reception_s.wasm" }], "hostInterfaces": [interface] });
        let manifest = json!({
            "apiVersion": "runtime.wasmcloud.dev/v1alpha1", "kind": "WorkloadDeployment",
            "metadata": { "name": "reception" }, "spec": { "template": { "spec": spec } },
        });
        lattice.write("app.yaml", manifest.to_string());
    };
    manifest(json!({ "FRIST": "7", "FIRST": "many" }));
    assert_has(says("app validate app.yaml").await, &["did you mean FIRST?", "expected a whole number"]);
    manifest(json!({ "FIRST": "7" }));
    let _host = Host::start(wash("host")).await;
    says("app deploy app.yaml").await;
    assert_has(says(r#"call reception welcome("Ada")"#).await, &["Ada, you are number 7"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn two_hosts_in_one_process_each_have_their_own_limits_and_capabilities() {
    let lattice = Lattice::start().await;
    let start = async |name: &str, capabilities, max_labels| {
        let subjects = Subjects::new("default", DEFAULT_CONTROL_PREFIX).unwrap();
        let mut config = Config::new(subjects, KeyKind::Cluster.generate().unwrap(), lattice.path(name));
        config.control.port = lattice.nats.port;
        config.rpc.port = lattice.nats.port;
        config.guest_limits.instances = 4;
        config.capabilities = capabilities;
        config.limits.labels.set(max_labels).unwrap();
        espalier_node::Host::start(config).await.unwrap()
    };
    let hosts = [
        start("small", Capabilities::none(), 512).await,
        start("large", Capabilities::builtin(), 4096).await,
    ];
    let [small, large] = hosts.each_ref().map(|host| host.summary().id);

    let label = format!("note={}", "x".repeat(1000));
    assert_has(lattice.fails(format!("label {small} {label}")).await, &["512 bytes (--max-labels)"]);
    lattice.ok(format!("label {large} {label}")).await;

    let provider = "start provider builtin://httpclient --host-id";
    assert_has(
        lattice.fails(format!("{provider} {small}")).await,
        &["this host has only these built-in providers"],
    );
    lattice.ok(format!("{provider} {large}")).await;
    for host in hosts {
        host.stop(None).await;
    }
}
