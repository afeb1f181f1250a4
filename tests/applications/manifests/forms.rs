//! Forms that the manifests of wasmCloud 1.x and 2 have, and variables as sh and Compose write them.

use serde_json::{Value, json};

use crate::support::*;

async fn warnings(user: &User, manifest: &Value) -> String {
    user.write("app.yaml", manifest.to_string());
    user.ok("app validate app.yaml").await["warnings"].to_string()
}

#[tokio::test]
async fn a_secret_may_be_named_by_a_path_and_a_provider_as_wasmcloud_builds_it_in() {
    let lattice = Lattice::start().await;
    let _host = lattice.host("").await;
    let port = free_port();
    let component = lattice.sign("component", "component", "-q").await;
    let mut manifest = oam(
        "forms",
        &component.reference(),
        json!({ "instances": 1 }),
        json!({ "ADDRESS": format!("127.0.0.1:{port}") }),
    );
    manifest["spec"]["components"][0]["properties"]["secrets"] =
        json!([{ "name": "token", "properties": { "policy": "vault", "key": "team/shop" } }]);
    manifest["spec"]["components"][1]["properties"]["image"] = json!("wasmcloud+builtin://http-server");
    assert_has(warnings(&lattice, &manifest).await, &["`wash secrets put team.shop`"]);
    lattice.ok("secrets put team.shop token=sesame").await;
    lattice.deploy(&manifest).await;
    assert_has(get(format!("http://127.0.0.1:{port}/config")).await.1, &[r#"("token", "sesame")"#]);

    manifest["spec"]["components"][1]["properties"]["image"] = json!("wasmcloud+builtin://other");
    assert_has(lattice.fails_to_deploy(manifest).await, &["the built-in providers are"]);
}

#[tokio::test]
async fn an_import_that_only_wasmcloud_1_serves_names_what_to_use() {
    let lattice = Lattice::start().await;
    let _host = lattice.host("").await;
    for (import, instead) in [
        ("wasmcloud:bus/lattice@1.0.0", "set-link-name"),
        ("wasmcloud:secrets/reveal@0.1.0-draft", "wasi:config/store"),
    ] {
        let importer = format!(
            r#"(component (import "{import}" (instance
                (export "thing" (type $thing (sub resource))) (export "use" (func (param "it" (own $thing)))))))"#
        );
        lattice.sign_text(&importer, "importer").await;
        let refusal = lattice.fails("start actor importer_s.wasm").await;
        assert_has(&refusal, &[import, "wasmCloud 1.x", instead]);
        assert!(!refusal.contains("compose"));
    }
}

#[tokio::test]
async fn outgoing_requests_are_denied_with_a_warning_until_hosts_are_allowed() {
    let lattice = Lattice::start().await;
    let _host = lattice.host("").await;
    let port = free_port();
    let component = lattice.sign("component", "component", "-q --http_client").await;
    let http = json!({
        "namespace": "wasi", "package": "http", "interfaces": ["incoming-handler", "outgoing-handler"],
        "config": { "address": format!("127.0.0.1:{port}") },
    });
    let mut manifest = json!({
        "apiVersion": "runtime.wasmcloud.dev/v1alpha1", "kind": "WorkloadDeployment", "metadata": { "name": "caller" },
        "spec": { "template": { "spec": {
            "components": [{ "name": "caller", "image": component.reference() }], "hostInterfaces": [http],
        } } },
    });
    let url = format!("http://127.0.0.1:{port}/fetch/127.0.0.1:{port}/env");
    assert_has(warnings(&lattice, &manifest).await, &["will be denied", "localResources.allowedHosts"]);
    lattice.deploy(&manifest).await;
    assert_eq!(get(&url).await.0, 502);

    manifest["spec"]["template"]["spec"]["components"][0]["localResources"] =
        json!({ "allowedHosts": ["*"] });
    assert_eq!(warnings(&lattice, &manifest).await, "[]");
    lattice.deploy(&manifest).await;
    assert_eq!(get(&url).await.0, 200);
}

#[tokio::test]
async fn variables_have_the_forms_of_sh() {
    let user = User::new();
    let validate = async |version: &str| {
        user.write("app.yaml", example_manifest("counter", 80).replace("v1.0", version));
        let mut wash = user.wash("app validate app.yaml --expand-env -o json");
        wash.envs([("EMPTY", ""), ("TAG", "v2\r")]);
        let output = User::output(wash).await;
        serde_json::from_slice::<Value>(if output.status.success() { &output.stdout } else { &output.stderr })
            .unwrap()
    };
    for (given, version) in
        [("${LEVEL:-info}", "info"), ("${EMPTY:-${TAG}}", "v2"), ("${LEVEL:info}", "info")]
    {
        assert_eq!(validate(given).await["applications"][0]["version"], version);
    }
    assert_has(validate("${N:-1}").await["warnings"].to_string(), &["for -1 write ${N:--1}"]);
    assert_eq!(validate("${N:--1}").await["applications"][0]["version"], "-1");
    assert_has(
        text(&validate("${EMPTY:?see the wiki}").await["error"]),
        &["app.yaml:7", "EMPTY is empty", "see the wiki"],
    );
}

#[tokio::test]
async fn a_manifest_from_a_pipe_finds_its_files_from_the_current_directory() {
    let user = User::new();
    user.write("counter_s.wasm", "");
    let mut wash = user.wash("app validate /dev/stdin -o json");
    wash.stdin(std::fs::File::open(user.write("app.yaml", example_manifest("counter", 80))).unwrap());
    let report: Value = serde_json::from_slice(&User::output(wash).await.stdout).unwrap();
    assert_eq!(report["warnings"], json!([]));
}
