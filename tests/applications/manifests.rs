//! One example of each kind of manifest, and files as people save them.

mod forms;

use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn an_application_of_wadm_1_deploys() {
    let lattice = Lattice::start().await;
    let _host = lattice.host("--allow-file-load=false").await;
    let port = free_port();
    lattice.sign("counter", "counter", "-q -k").await;
    assert_eq!(lattice.deploy(example_manifest("counter", port)).await["version"], "v1.0");
    assert_eq!(get(format!("http://127.0.0.1:{port}/a")).await, (200, "Visits to /a: 1\n".to_owned()));
}

#[tokio::test]
async fn a_workload_deployment_joins_its_components() {
    let lattice = Lattice::start().await;
    let _hosts = [lattice.host("").await, lattice.host("").await];
    let port = free_port();
    lattice.sign("shop", "shop", "-q").await;
    lattice.sign("pricing", "pricing", "").await;
    lattice.deploy(example_manifest("shop", port)).await;
    assert_eq!(get(format!("http://127.0.0.1:{port}/?item=pear&count=12")).await.1, "12 x pear: 5.94\n");
}

#[tokio::test]
async fn a_pod_runs_as_a_service_or_once_as_a_job() {
    let lattice = Lattice::start().await;
    let first = lattice.host("").await;
    lattice.sign("ticker", "ticker", "").await;
    lattice.ok("config put words WORD=one").await;
    let service = example_manifest("ticker", 0)
        .replace("env:", "envFrom:")
        .replace("{ name: WORD, value: tock }", "configMapRef: { name: words }");
    lattice.deploy(service).await;
    lattice.logs("ticker", &["one 1"]).await;
    lattice.ok("config put words WORD=two").await;
    let restarted = async || {
        String::from_utf8(User::output(lattice.wash("logs ticker")).await.stdout)
            .ok()
            .filter(|lines| lines.contains("two 1"))
    };
    eventually("the change to reach it", restarted).await;

    lattice
        .deploy(example_manifest("ticker", 0).replace("Always", "Never").replace("500ms", "1ms, -count, 2"))
        .await;
    lattice
        .app_is("ticker", "deployed", |status| {
            status["components"][0]["status"]["message"] == "it has completed"
        })
        .await;
    lattice.logs("ticker", &["tock 2"]).await;
    let second = lattice.host("").await;
    lattice.ok(format!("stop host {}", first.id)).await;
    assert!(!first.process.log().contains("stopping before"));
    lattice.ok("app deploy ticker").await;
    assert_eq!(lattice.inventory(&second).await["programs"], json!([]));
}

#[tokio::test]
async fn host_manifests_apply_at_a_start_or_later() {
    let lattice = Lattice::start().await;
    let hello = lattice.sign("hello", "hello", "-q").await;
    let ports = [free_port(), free_port()];
    lattice.write("host.yaml", example_manifest("host", ports[0]));
    let host = lattice.host("--manifest host.yaml").await;
    assert_eq!(get(format!("http://127.0.0.1:{}/", ports[0])).await.0, 200);

    let binding = json!({ "actor": hello.key, "capability": "wascc:http_server", "values": { "HOST": "127.0.0.1", "PORT": format!("${{UNSET:{}}}", ports[1]) } });
    let wascc = json!({ "labels": { "by": "${USER}" }, "actors": ["hello_s.wasm"], "capabilities": [{ "path": "libwascc_httpsrv.so" }], "bindings": [binding] });
    lattice.write("wascc.json", wascc.to_string());
    lattice.ok(format!("ctl apply {} wascc.json --expand-env", host.id)).await;
    assert_eq!(get(format!("http://127.0.0.1:{}/", ports[1])).await.0, 200);
    assert_eq!(lattice.inventory(&host).await["labels"]["by"], "tester");

    lattice.write(
        "host.yaml",
        example_manifest("host", 0).replace("hello_s.wasm", "hello.wasm").replace("hello_s", "hello"),
    );
    assert_has(
        lattice.fails("host --manifest host.yaml").await,
        &["cannot apply the manifest", "not signed"],
    );
}

#[tokio::test]
async fn validate_needs_no_lattice_and_reads_files_as_editors_save_them() {
    let user = User::new();
    let clean = example_manifest("counter", 80).replace("v1.0", "1.10");
    let windows = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
    for bytes in [
        clean.clone().into_bytes(),
        windows.clone().into_bytes(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
    ] {
        user.write("app.yaml", bytes);
        let report = user.ok("app validate app.yaml").await;
        assert_eq!(report["applications"][0]["version"], "1.10");
        assert_has(report["warnings"].to_string(), &["counter_s.wasm is not a file"]);
    }
    user.write("app.yaml", clean.replace("{ name: store }", "{ name: stor }"));
    assert_has(
        user.fails("app validate app.yaml").await,
        &["app.yaml:19: error", "target.name", "did you mean store"],
    );
    user.write("app.yaml", clean);
    assert_has(user.fails("app deploy app.yaml").await, &["app.yaml:13: error", "build it"]);
}
