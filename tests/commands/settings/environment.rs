//! Environment variables as Compose, Kubernetes, `.env` files and CI secrets deliver them.

use crate::support::*;

async fn stderr_of_failure(command: std::process::Command) -> String {
    let output = User::output(command).await;
    assert_eq!(output.status.code(), Some(2), "{output:?}");
    String::from_utf8(output.stderr).unwrap()
}

#[tokio::test]
async fn a_host_starts_with_every_variable_empty() {
    let lattice = Lattice::start().await;
    let help = lattice.sees("host --help").await;
    let names = help
        .split(|c: char| !c.is_ascii_uppercase() && c != '_')
        .filter(|word| word.starts_with("WASMCLOUD_"));
    let (refused, ignored): (Vec<&str>, Vec<&str>) =
        names.partition(|name| ["WASMCLOUD_TRUSTED_ISSUERS", "WASMCLOUD_POLICY_TOPIC"].contains(name));
    let empty = |line: &str| {
        let mut wash = lattice.wash(line);
        wash.envs(ignored.iter().filter(|name| **name != "WASMCLOUD_LABEL_").map(|name| (name, "")));
        wash.env("WASMCLOUD_MAX_BODY", "\r").env("WASH_CONTEXT", "").env("WASMCLOUD_LABEL_spare", "");
        wash
    };
    let host = Host::start(empty("host")).await;
    assert_has(host.process.log(), &["WASMCLOUD_CLUSTER_SEED is empty"]);
    // A script whose variable came out empty must not act on the default lattice.
    let mut inventory = empty("get inventory");
    assert_has(stderr_of_failure(empty("get inventory")).await, &["WASMCLOUD_LATTICE is empty"]);
    inventory.env_remove("WASMCLOUD_LATTICE");
    assert_has(String::from_utf8_lossy(&User::output(inventory).await.stdout), &[&host.id, "spare="]);

    assert_eq!(refused.len(), 2);
    for name in refused {
        let mut command = empty("host");
        command.env(name, "\n");
        assert_has(stderr_of_failure(command).await, &[&format!("{name} is empty"), "unset it"]);
    }
}

#[tokio::test]
async fn line_ends_quotes_spaces_and_service_links_change_nothing() {
    let lattice = Lattice::start().await;
    let registry = Registry::open().await;
    let probe = lattice.sign("probe", "probe", "").await;
    let seed = lattice.new_seed("cluster").await;
    lattice
        .ok(format!("push {}/probe:latest probe_s.wasm --insecure --allow-latest", registry.address))
        .await;
    lattice.write("cluster.nk", seed);
    let delivered = |line: &str| {
        let mut wash = lattice.wash(&format!("{line} --nats-port {}", lattice.nats.port));
        wash.envs([
            ("WASMCLOUD_LATTICE", "\"prod\"\r"),
            ("WASMCLOUD_CLUSTER_SEED", "~/cluster.nk\n"),
            ("WASMCLOUD_CALL_TIMEOUT_MS", "60000\r\n"),
            ("WASMCLOUD_OCI_ALLOW_LATEST", "'True' "),
            ("WASMCLOUD_OCI_ALLOWED_INSECURE", &format!("other:5000, {}\n", registry.address)),
            ("WASMCLOUD_TRUSTED_ISSUERS", &format!("{},\r", probe.account)),
            ("WASMCLOUD_LABEL_zone", "north\r"),
            ("WASMCLOUD_CTL_PORT", "tcp://127.0.0.1:1"),
        ]);
        wash
    };
    let _host = Host::start(delivered("host")).await;
    let start = format!("start actor {}/probe:latest -c zone=north", registry.address);
    for line in [start.as_str(), r#"call probe Probe.Do "say/hi""#] {
        let output = User::output(delivered(line)).await;
        assert!(output.status.success(), "{line}: {output:?}");
    }
    assert_eq!(lattice.ok("get hosts -x prod").await["hosts"].as_array().unwrap().len(), 1);
}

#[tokio::test]
async fn the_port_that_kubernetes_sets_for_a_service_called_nats_is_not_ours() {
    let lattice = Lattice::start().await;
    let mut host = lattice.wash("host");
    host.env("NATS_PORT", "tcp://127.0.0.1:1");
    for name in ["WASMCLOUD_CTL_PORT", "WASMCLOUD_RPC_PORT"] {
        host.env(name, lattice.nats.port.to_string());
    }
    let host = Host::start(host).await;
    assert_eq!(lattice.ok("get hosts").await["hosts"][0]["id"], host.id);
}

#[tokio::test]
async fn a_bad_value_is_traced_to_its_variable() {
    let user = User::new();
    for (name, value, fix) in [
        ("WASMCLOUD_ALLOW_UNSIGNED", "enabled", "true or false"),
        ("WASMCLOUD_ALLOW_FILE_LOAD", "maybe", "true or false"),
        ("WASMCLOUD_CALL_TIMEOUT_MS", "10s", "correct or unset"),
        ("WASMCLOUD_MAX_BODY", "large", "correct or unset"),
    ] {
        let mut host = user.wash("host --start-timeout-ms 0");
        host.env(name, value);
        assert_has(stderr_of_failure(host).await, &[&format!("the variable {name}"), fix]);
    }
}

#[tokio::test]
async fn a_home_is_where_it_was_meant_unless_the_very_name_is_in_use() {
    let user = User::new();
    user.write("a.wasm", guest("hello"));
    user.write("used\r/keep", "");
    for (given, directory) in [("~/mine\r", "mine"), ("used\r", "used\r")] {
        let mut sign = user.wash("claims sign a.wasm");
        sign.env("WASH_HOME", given);
        assert!(User::output(sign).await.status.success());
        assert!(user.path(directory).join("keys/a_module.nk").exists(), "{given:?}");
    }
}
