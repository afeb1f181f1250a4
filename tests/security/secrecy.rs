//! Link values and secrets, where things go wrong and every log is on.

use serde_json::json;

use crate::support::*;

#[tokio::test]
#[ignore = "second tier: it needs the oracles"]
async fn no_value_is_in_a_log_an_event_an_error_or_default_output() {
    let lattice = Lattice::start().await;
    let closed = free_port();
    let seed = lattice.new_seed("cluster").await;
    let events = lattice.subscribe("wasmbus.evt.>").await;
    let archive = lattice.pack("classic", &program("classic-provider"), "").await;
    let traced = |line: &str| {
        let mut command = lattice.wash(line);
        command
            .env("RUST_LOG", "trace")
            .env("WASMCLOUD_CLUSTER_SEED", &seed)
            .env("WASMCLOUD_ALLOW_FILE_LOAD", "1");
        command
    };
    let login = format!(
        "--oci-registry 127.0.0.1:{closed} --oci-user ada --oci-password hunter-oci --allowed-insecure 127.0.0.1:{closed}"
    );
    let host = Host::start(traced(&format!("host {login} --trusted-issuers {}", archive.account))).await;
    let probe = lattice
        .run(
            &host,
            "probe",
            "probe",
            &format!("-q -k -g -c wasmcloud:httpclient -c wasmcloud:blobstore -c {CONTRACT}"),
        )
        .await;
    for provider in
        ["httpserver", "redis", "messaging", "httpclient", "blobstore-fs", "keyvalue", "classic.par"]
    {
        lattice.ok(format!("start provider {provider}")).await;
    }
    let manifest = |values| oam("one", "example.com/a:1", json!({ "instances": 1 }), values).to_string();
    lattice
        .write("nested.yaml", manifest(json!({ "PORT": ["hunter-a"], "JWT_SECRET": { "a": "hunter-b" } })));
    lattice.write("broken.yaml", "kind: Secret\napiVersion: v1\nmetadata: { name: a }\ndata: { A: 'hunter-!' }\nstringData: { B: \"hunter-\\q\" }");
    lattice.write("sound.yaml", manifest(json!({ "PORT": 0, "JWT_SECRET": "hunter-jwt" })));
    let lines = [
        format!("secrets put database URL=redis://ada:hunter-secret@127.0.0.1:{closed}"),
        "secrets put database hunter-misplaced".to_owned(),
        "link put probe redis wasmcloud:keyvalue --secret database".to_owned(),
        format!("link put probe redis wasmcloud:keyvalue URL=redis://ada:hunter-redis@127.0.0.1:{closed}"),
        "link put probe redis wasmcloud:keyvalue URL=hunter-not-a-url".to_owned(),
        format!("link put probe messaging wasmcloud:messaging URI=nats://ada:hunter-nats@127.0.0.1:{closed}"),
        "link put probe messaging wasmcloud:messaging CLIENT_JWT=eyJhunter-jwt CLIENT_SEED=SUhunter-seed"
            .to_owned(),
        "link put probe httpserver wasmcloud:httpserver PORT=hunter-port".to_owned(),
        "link put probe httpserver wasmcloud:httpserver PORT=0 JWT_SECRET=hunter-jwt UNKNOWN=hunter-unknown"
            .to_owned(),
        r#"link put probe httpserver wasmcloud:httpserver config_json={"address":"hunter-json"}"#.to_owned(),
        "link put probe httpserver wasmcloud:httpserver config_b64=hunter-b64".to_owned(),
        "link put probe keyvalue wasmcloud:keyvalue BUCKET=hunter-!".to_owned(),
        "link put probe blobstore-fs wasmcloud:blobstore ROOT=hunter-root".to_owned(),
        format!("link put probe classic {CONTRACT} PASSWORD=hunter-native"),
        r#"call probe Probe.Do "increment/a""#.to_owned(),
        format!("start actor 127.0.0.1:{closed}/a:1"),
        format!("start actor ada:hunter-reference@127.0.0.1:{closed}/a:1"),
        format!("secrets get database --cluster-seed {seed},{seed}"),
        format!("get hosts --ctl-credsfile {seed}"),
        "app validate nested.yaml".to_owned(),
        "app validate broken.yaml".to_owned(),
        "app put sound.yaml".to_owned(),
    ];
    let views = [
        "get links",
        "get inventory",
        "get hosts",
        "secrets list",
        "secrets get database",
        "app list",
        "app status one",
        "doctor",
    ];
    let mut seen = Vec::new();
    for line in lines.iter().map(String::as_str).chain(views) {
        let output = User::output(traced(line)).await;
        seen.push(format!(
            "wash {}: {}",
            line.split(' ').next().unwrap(),
            String::from_utf8_lossy(&[output.stdout, output.stderr].concat())
        ));
    }
    let malformed = json!({ "actor_id": probe.key, "values": "hunter-request" });
    seen.push(lattice.request("linkdefs.put", malformed).await.to_string());
    seen.extend(
        lattice.heard(events).await.iter().map(|event| String::from_utf8_lossy(&event.payload).into_owned()),
    );
    seen.push(host.process.log());

    assert_has(seen.concat(), &["linkdef_set", "DEBUG", "database"]);
    let leaks: Vec<&str> = seen
        .iter()
        .flat_map(|text| text.lines())
        .filter(|line| line.contains("hunter-") || line.contains(&seed))
        .collect();
    assert!(leaks.is_empty(), "{leaks:#?}");
}
