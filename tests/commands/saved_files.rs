//! Files as editors and Windows save them give the clean file's result.

use serde_json::json;

use crate::support::*;

fn ways_to_save(text: &str) -> Vec<Vec<u8>> {
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    vec![
        format!("\n\n{text}\n\n\n").into(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.into(),
    ]
}

/// `line` prints the same however `file` is saved, and says what is wrong with a file that is not text.
async fn reads_alike(user: &User, file: &str, text: &str, line: &str) {
    user.write(file, text);
    let clean = user.sees(line).await;
    for (way, bytes) in ways_to_save(text).into_iter().enumerate() {
        user.write(file, bytes);
        assert_eq!(user.sees(line).await, clean, "{file}, way {way}");
    }
    user.write(file, [text.as_bytes(), b"caf\xe9"].concat());
    assert_has(user.fails(line).await, &[file, "UTF-8"]);
    user.write(file, text);
}

#[tokio::test]
async fn keys_contexts_manifests_and_payloads() {
    let lattice = Lattice::start().await;
    let host = lattice.host("").await;
    lattice.run(&host, "probe", "probe", "").await;
    let seed = std::fs::read_to_string(lattice.path(".wash/keys/default_cluster.nk")).unwrap();
    let context = format!("{:#}\n", json!({ "name": "mine", "ctl_port": lattice.nats.port }));
    reads_alike(&lattice, "cluster.nk", &seed, r#"call probe Probe.Do "say/hi" --cluster-seed cluster.nk"#)
        .await;
    reads_alike(&lattice, "mine.json", &context, "get claims --context ./mine.json").await;
    let quoted = json!({ "ctl_port": lattice.nats.port.to_string(), "ctl_tls": "False" });
    reads_alike(&lattice, "mine.json", &quoted.to_string(), "get claims --context ./mine.json").await;
    reads_alike(&lattice, "payload.json", "\"say/café\"\n", "call probe Probe.Do --data payload.json").await;
    let manifest =
        example_manifest("chat", 8080).replace("file://./", "example.com/").replace("_s.wasm", ":1");
    reads_alike(&lattice, "chat.yaml", &manifest, "app validate chat.yaml").await;
}

#[tokio::test]
async fn credentials_and_certificates() {
    let certificate = Certificate::new("localhost");
    let (nats, credentials) = crate::lattice::logins::secured(&certificate).await;
    let user = User::new();
    let line =
        format!("get hosts -r localhost -p {} --ctl-credsfile user.creds --tls-ca-file ca.pem", nats.port);
    user.write("user.creds", &credentials);
    reads_alike(&user, "ca.pem", &std::fs::read_to_string(&certificate.file).unwrap(), &line).await;
    reads_alike(&user, "user.creds", &credentials, &line).await;
}

#[tokio::test]
async fn project_files() {
    let user = User::new();
    user.write("made.wasm", guest("hello"));
    let project = "name = \"café\"\nlanguage = \"rust\"\ntype = \"actor\"\n\n[actor]\nbuild_command = \"true\"\nbuild_artifact = \"made.wasm\"\n";
    reads_alike(&user, "wasmcloud.toml", project, "build").await;
    let config = "build:\n  command: |\n    cp ../made.wasm out.wasm\n    true\n  component_path: out.wasm\n";
    reads_alike(&user, "p/.wash/config.yaml", config, "build p").await;
}
